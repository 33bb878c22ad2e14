//! Staying connected to one switch, through restarts of either side.

use std::collections::BTreeMap;
use std::convert::Infallible;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, bail};
use tidemark_core::{Key, Write};
use tidemark_proto::p4::v1::{self as p4, stream_message_response};
use tokio::sync::mpsc;
use tokio::time::timeout;
use tonic::Code;

use super::dialect::Dialect;
use super::errors::{UpdateError, failed_updates};
use super::mirror::Mirror;
use super::rows::clone_session;
use super::session::{Inbox, Mandate, Outbox, Session, Target, plain};

const FIRST_RETRY: Duration = Duration::from_millis(20);
const LONGEST_RETRY: Duration = Duration::from_millis(200);
/// A switch that takes longer than this over a write, or over loading the program, counts as gone.
const WRITE_TIMEOUT: Duration = Duration::from_secs(10);
const LOAD_TIMEOUT: Duration = Duration::from_secs(60);
/// Updates in one request. The errors for all of them must fit in gRPC's trailers.
const WRITE_BATCH: usize = 100;

pub(crate) enum Event {
    /// The switch runs our program. `resumed` is true if its registers hold earlier state.
    Connected {
        connection: Connection,
        resumed: bool,
    },
    /// With what it refused.
    Written(Vec<(Key, String)>),
    Lost,
    Packet(p4::PacketIn),
}

/// The way to a switch, until it is [`Lost`](Event::Lost).
pub(crate) struct Connection {
    outbox: Outbox,
    writes: mpsc::Sender<Write>,
}

impl Connection {
    pub fn send(&self, packet: p4::PacketOut) {
        self.outbox.send(packet);
    }

    /// The last write must have been answered.
    pub fn write(&self, write: Write) {
        _ = self.writes.try_send(write);
    }
}

/// A switch that will never take our pipeline, so that trying again is no use.
#[derive(Debug, thiserror::Error)]
#[error("switch {switch} rejects the P4 program: {why}")]
struct Rejected {
    switch: String,
    why: anyhow::Error,
}

/// Runs for ever, unless the switch rejects the pipeline.
pub(crate) async fn keep_connected(
    target: Target,
    dialect: Arc<Dialect>,
    mandate: Mandate,
    tell: impl Fn(Event),
) -> anyhow::Result<()> {
    // A controller that started later outbids one that started earlier.
    let mut bid = tidemark_rpc::unix_time().as_millis() as u64;
    let (mut retry, mut last_failure) = (Duration::ZERO, String::new());
    loop {
        tokio::time::sleep(retry).await;
        let error = match Session::lead(&target, bid, &mandate).await {
            Ok((session, mut inbox)) => {
                (retry, bid) = (Duration::ZERO, session.winning_bid());
                let mut switch = Switch { name: &target.name, dialect: &dialect, session };
                let error = tokio::select! {
                    Err(error) = switch.serve(&tell) => error,
                    Err(error) = listen(&target.name, &mut inbox, &tell) => error,
                };
                tell(Event::Lost);
                error
            }
            Err(error) => error,
        };
        if error.is::<Rejected>() {
            return Err(error);
        }
        let failure = error.root_cause().to_string();
        if failure != last_failure {
            tracing::info!("waiting for switch {}: {failure}", target.name);
            last_failure = failure;
        }
        retry = (retry * 2).clamp(FIRST_RETRY, LONGEST_RETRY);
    }
}

async fn listen(
    name: &str,
    inbox: &mut Inbox,
    tell: &impl Fn(Event),
) -> anyhow::Result<Infallible> {
    let mut last_error = String::new();
    loop {
        match inbox.message().await.map_err(plain)?.context("it closed the stream")?.update {
            Some(stream_message_response::Update::Packet(packet)) => tell(Event::Packet(packet)),
            Some(stream_message_response::Update::Arbitration(update))
                if update.status.as_ref().is_some_and(|status| status.code != 0) =>
            {
                bail!("another controller has become its primary")
            }
            Some(stream_message_response::Update::Error(error)) if error.message != last_error => {
                let code = Code::from(error.canonical_code);
                tracing::warn!("switch {name} refuses a packet-out: {} ({code:?})", error.message);
                last_error = error.message;
            }
            _ => {}
        }
    }
}

struct Switch<'a> {
    name: &'a str,
    dialect: &'a Dialect,
    session: Session,
}

impl Switch<'_> {
    async fn serve(&mut self, tell: &impl Fn(Event)) -> anyhow::Result<Infallible> {
        let held = timeout(LOAD_TIMEOUT, self.prepare()).await.context("it does not answer")??;
        let mut mirror = Mirror::new(held.as_deref().unwrap_or_default());
        let (sender, mut writes) = mpsc::channel(1);
        let connection = Connection { outbox: self.session.outbox.clone(), writes: sender };
        tell(Event::Connected { connection, resumed: held.is_some() });
        drop(held);
        while let Some(write) = writes.recv().await {
            let plan = mirror.plan(self.dialect, &write);
            let failures = self.send(&plan.updates).await?;
            tell(Event::Written(mirror.settle(plan, &failures)));
        }
        std::future::pending().await
    }

    /// Loads the pipeline unless it is there, which would wipe the registers. If it was, returns what
    /// our tables hold.
    async fn prepare(&mut self) -> anyhow::Result<Option<Vec<p4::TableEntry>>> {
        let schema = &self.dialect.schema;
        let mut held = self.session.has_pipeline(schema).await?.then(Vec::new);
        if let Some(held) = &mut held {
            for table in self.dialect.table_ids() {
                held.extend(self.session.read_table(table).await?);
            }
        } else if let Err(status) = self.session.push_pipeline(schema).await {
            if matches!(status.code(), Code::InvalidArgument | Code::Unimplemented) {
                bail!(Rejected { switch: self.name.to_owned(), why: plain(status) });
            }
            return Err(plain(status));
        }
        // An earlier controller may have died between loading the pipeline and adding the session.
        match self.send(&[clone_session()]).await?.pop_first() {
            Some((_, refusal)) if held.is_none() => Err(refusal.into()),
            _ => Ok(held),
        }
    }

    /// Returns the updates that the switch refused, by index. An error is a lost connection.
    async fn send(
        &mut self,
        updates: &[p4::Update],
    ) -> anyhow::Result<BTreeMap<usize, UpdateError>> {
        let mut failures = BTreeMap::new();
        for (first, batch) in (0..).step_by(WRITE_BATCH).zip(updates.chunks(WRITE_BATCH)) {
            let written = timeout(WRITE_TIMEOUT, self.session.write(batch)).await;
            let written = written.context("it does not answer")?;
            if let (Err(status), Some(info)) = (written, &self.dialect.schema.config.p4info) {
                let failed = failed_updates(&status, batch, info);
                if failed.is_empty() {
                    return Err(plain(status));
                }
                failures.extend(failed.into_iter().map(|(index, error)| (first + index, error)));
            }
        }
        Ok(failures)
    }
}
