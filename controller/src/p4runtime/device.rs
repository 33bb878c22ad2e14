//! Staying connected to one switch, through restarts of either side.

use std::collections::BTreeMap;
use std::convert::Infallible;
use std::error::Error;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, bail};
use tidemark_core::{Key, Write};
use tidemark_proto::p4::v1::update::Type;
use tidemark_proto::p4::v1::{self as p4, stream_message_response};
use tokio::sync::mpsc;
use tokio::time::timeout;
use tonic::Code;

use super::dialect::Dialect;
use super::errors::{UpdateError, failed_updates};
use super::mirror::Mirror;
use super::proof::{self, Unheard};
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

/// A switch that will never work as it is, so that trying again is no use.
#[derive(Debug, thiserror::Error)]
enum Rejected {
    #[error("switch {switch} rejects the P4 program: {why}")]
    Program { switch: String, why: anyhow::Error },
    /// BMv2 tells its clients no more than UNKNOWN.
    #[error(
        "switch {switch} did not load the P4 program: {why}. Either its device id is not \
         {device_id}, or it cannot run the program, and its own output may say why"
    )]
    Unknown { switch: String, device_id: u64, why: anyhow::Error },
    #[error("switch {0} cannot be heard: {1}")]
    Unheard(String, Unheard),
}

/// Runs for ever, unless the switch is [`Rejected`].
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
                let mut switch = Switch { target: &target, dialect: &dialect, session };
                let Err(error) = switch.attend(&mut inbox, &tell).await;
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
    target: &'a Target,
    dialect: &'a Dialect,
    session: Session,
}

impl Switch<'_> {
    async fn attend(
        &mut self,
        inbox: &mut Inbox,
        tell: &impl Fn(Event),
    ) -> anyhow::Result<Infallible> {
        let starting = async {
            let held = self.prepare().await?;
            self.prove(inbox, held.is_some()).await.map(|()| held)
        };
        let held = timeout(LOAD_TIMEOUT, starting).await.context("it does not answer")??;
        let name = &self.target.name;
        tokio::select! {
            failed = self.serve(held, tell) => failed,
            failed = listen(name, inbox, tell) => failed,
        }
    }

    async fn serve(
        &mut self,
        held: Option<Vec<p4::TableEntry>>,
        tell: &impl Fn(Event),
    ) -> anyhow::Result<Infallible> {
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
            let switch = self.target.name.clone();
            return Err(match status.code() {
                Code::InvalidArgument | Code::Unimplemented => {
                    Rejected::Program { switch, why: plain(status) }.into()
                }
                // A broken connection has this code too, but with a cause of its own.
                Code::Unknown if status.source().is_none() => self.not_loaded(plain(status)),
                _ => plain(status),
            });
        }
        // An earlier controller may have died between loading the pipeline and adding the session.
        match self.send(&[clone_session(schema.cpu_port)]).await?.pop_first() {
            Some((_, refusal)) if held.is_none() => Err(refusal.into()),
            _ => Ok(held),
        }
    }

    fn not_loaded(&self, why: anyhow::Error) -> anyhow::Error {
        let Target { name, device_id, .. } = self.target;
        Rejected::Unknown { switch: name.clone(), device_id: *device_id, why }.into()
    }

    /// Checks that the switch's reports reach us. `resumed` is whether it had our program already.
    async fn prove(&mut self, inbox: &mut Inbox, resumed: bool) -> anyhow::Result<()> {
        let schema = &self.dialect.schema;
        match self.send(&[proof::trial_entry(schema, Type::Insert)]).await?.pop_first() {
            None => {}
            // BMv2 says that it has loaded some programs that it has not.
            Some((_, refusal)) if !resumed || refusal.code == Code::Unknown => {
                return Err(self.not_loaded(refusal.into()));
            }
            // Its table is full of flows, or has one with the trial's id.
            Some(_) => return Ok(()),
        }
        let outcome = proof::prove(&mut self.session, inbox, schema).await?;
        self.send(&[proof::trial_entry(schema, Type::Delete)]).await?;
        match outcome.map_err(|why| Rejected::Unheard(self.target.name.clone(), why)) {
            // A user's program is free to leave our question unanswered.
            Err(unheard) if !schema.is_bundled => tracing::warn!("{unheard}"),
            outcome => outcome?,
        }
        Ok(())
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
