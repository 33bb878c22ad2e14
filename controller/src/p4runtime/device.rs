//! Keeping one switch programmed, through restarts of either side.
//!
//! The controller says what the switch should hold. This module compares that with what the switch
//! does hold, and writes the difference whenever it can reach the switch.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, anyhow, bail};
use tidemark_proto::p4::v1::entity::Entity;
use tidemark_proto::p4::v1::update::Type;
use tidemark_proto::p4::v1::{
    self as p4, packet_replication_engine_entry, replica, stream_message_response,
};
use tokio::sync::{mpsc, oneshot};
use tonic::Code;

use super::errors::failed_updates;
use super::schema::{Action, Entry, Key, from_table_entry, to_table_entry};
use super::session::{Inbox, Session, plain};
use super::{CPU_PORT, CPU_SESSION, Meter, Outbox, Packet, Schema, Target};

const FIRST_RETRY: Duration = Duration::from_millis(20);
const LONGEST_RETRY: Duration = Duration::from_millis(200);
/// A switch that takes longer than this over a write counts as gone.
const WRITE_TIMEOUT: Duration = Duration::from_secs(10);
/// Updates in one request. The errors for all of them must fit in gRPC's trailers.
const WRITE_BATCH: usize = 100;

pub(crate) enum Event {
    /// The switch is programmed. `resumed` is true if its registers hold earlier state.
    Ready {
        outbox: Outbox,
        resumed: bool,
    },
    Lost,
    Packet(Packet),
}

/// Changes to what a switch should hold. Later ones win.
#[derive(Debug, Default)]
pub(crate) struct Edit {
    entries: Vec<(Key, Option<Action>)>,
    meters: Vec<Meter>,
}

impl Edit {
    pub fn put(&mut self, (key, action): Entry) {
        self.entries.push((key, Some(action)));
    }

    pub fn delete(&mut self, (key, _): Entry) {
        self.entries.push((key, None));
    }

    pub fn meter(&mut self, meter: Meter) {
        self.meters.push(meter);
    }
}

type Done = oneshot::Sender<Result<(), String>>;
type Edits = mpsc::UnboundedReceiver<(Edit, Done)>;

pub(crate) struct Device(mpsc::UnboundedSender<(Edit, Done)>);

impl Device {
    pub fn new() -> (Self, Edits) {
        let (sender, edits) = mpsc::unbounded_channel();
        (Self(sender), edits)
    }

    /// The future ends when the switch has the edit or has refused part of it. For a switch that is
    /// out of reach it ends at once, and the edit is written when the switch is back.
    pub fn edit(&self, edit: Edit) -> impl Future<Output = Result<(), String>> + use<> {
        let (done, written) = oneshot::channel();
        _ = self.0.send((edit, done));
        async { written.await.unwrap_or(Ok(())) }
    }
}

#[derive(Default)]
struct Wanted {
    entries: BTreeMap<Key, Action>,
    meters: BTreeMap<(u32, u32), Meter>,
}

/// What may differ between the switch and what is wanted.
#[derive(Default)]
struct Stale {
    keys: BTreeSet<Key>,
    meters: BTreeSet<(u32, u32)>,
}

impl Wanted {
    fn take(&mut self, edit: Edit, stale: &mut Stale) {
        for (key, action) in edit.entries {
            match action {
                Some(action) => self.entries.insert(key.clone(), action),
                None => self.entries.remove(&key),
            };
            stale.keys.insert(key);
        }
        for meter in edit.meters {
            self.meters.insert(meter.cell, meter);
            stale.meters.insert(meter.cell);
        }
    }
}

/// A switch that will never take our pipeline, so that trying again is no use.
#[derive(Debug)]
struct Rejected(String);

impl std::fmt::Display for Rejected {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str(&self.0)
    }
}

/// Runs for ever, unless the switch rejects the pipeline.
pub(crate) async fn keep_programmed(
    target: Target,
    schema: Arc<Schema>,
    mut edits: Edits,
    tell: impl Fn(Event),
) -> anyhow::Result<()> {
    // A controller that started later outbids one that started earlier.
    let bid = tidemark_rpc::unix_time().as_millis() as u64;
    let mut wanted = Wanted::default();
    let (mut retry, mut last_failure) = (Duration::ZERO, String::new());
    loop {
        let connecting = async {
            tokio::time::sleep(retry).await;
            Session::lead(&target, bid).await
        };
        let error = match while_away(connecting, &mut wanted, &mut edits).await {
            Ok((session, mut inbox)) => {
                retry = Duration::ZERO;
                let mut switch = Programmed {
                    name: &target.name,
                    schema: &schema,
                    session,
                    held: BTreeMap::new(),
                };
                let error = tokio::select! {
                    Err(error) = switch.serve(&mut wanted, &mut edits, &tell) => error,
                    Err(error) = listen(&mut inbox, &schema, &tell) => error,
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

/// Takes edits without writing them, until `connecting` is done.
async fn while_away<T>(
    connecting: impl Future<Output = T>,
    wanted: &mut Wanted,
    edits: &mut Edits,
) -> T {
    tokio::pin!(connecting);
    loop {
        tokio::select! {
            biased;
            Some((edit, _)) = edits.recv() => wanted.take(edit, &mut Stale::default()),
            outcome = &mut connecting => return outcome,
        }
    }
}

async fn listen(
    inbox: &mut Inbox,
    schema: &Schema,
    tell: &impl Fn(Event),
) -> anyhow::Result<std::convert::Infallible> {
    loop {
        match inbox.message().await.map_err(plain)?.context("it closed the stream")?.update {
            Some(stream_message_response::Update::Packet(packet)) => {
                tell(Event::Packet(schema.packet_in(packet)))
            }
            Some(stream_message_response::Update::Arbitration(update))
                if update.status.as_ref().is_some_and(|status| status.code != 0) =>
            {
                bail!("another controller has become its primary")
            }
            _ => {}
        }
    }
}

struct Programmed<'a> {
    name: &'a str,
    schema: &'a Schema,
    session: Session,
    held: BTreeMap<Key, Action>,
}

impl Programmed<'_> {
    async fn serve(
        &mut self,
        wanted: &mut Wanted,
        edits: &mut Edits,
        tell: &impl Fn(Event),
    ) -> anyhow::Result<std::convert::Infallible> {
        let resumed = self.prepare().await?;
        let keys = self.held.keys().chain(wanted.entries.keys()).cloned().collect();
        if let Err(refusal) = self
            .write(wanted, Stale { keys, meters: wanted.meters.keys().copied().collect() })
            .await?
        {
            tracing::error!("{refusal}");
        }
        tell(Event::Ready { outbox: self.session.outbox.clone(), resumed });
        let mut queued = Vec::new();
        while edits.recv_many(&mut queued, usize::MAX).await > 0 {
            let mut stale = Stale::default();
            let (batch, waiting): (Vec<Edit>, Vec<Done>) = queued.drain(..).unzip();
            batch.into_iter().for_each(|edit| wanted.take(edit, &mut stale));
            let result = self.write(wanted, stale).await?;
            waiting.into_iter().for_each(|done| _ = done.send(result.clone()));
        }
        std::future::pending().await
    }

    /// Loads the pipeline unless it is there, which would wipe the registers. Returns whether it was.
    async fn prepare(&mut self) -> anyhow::Result<bool> {
        let resumed = self.session.has_pipeline(self.schema).await?;
        if resumed {
            for table in self.schema.table_ids() {
                let entries = self.session.read_table(table).await?;
                self.held.extend(
                    entries
                        .iter()
                        .map(from_table_entry)
                        .filter_map(|(key, action)| Some((key, action?))),
                );
            }
        } else if let Err(status) = self.session.push_pipeline(self.schema).await {
            let for_good = matches!(status.code(), Code::InvalidArgument | Code::Unimplemented);
            let error = plain(status);
            return Err(if for_good {
                anyhow!(Rejected(format!("switch {} rejects the P4 program: {error}", self.name)))
            } else {
                error
            });
        }
        // An earlier controller may have died between loading the pipeline and adding the session.
        match self.send(&[clone_session()]).await?.pop() {
            Some((_, refusal)) if !resumed => bail!(refusal),
            _ => Ok(resumed),
        }
    }

    /// The outer error is a lost connection, and the inner one a refusal.
    async fn write(&mut self, wanted: &Wanted, stale: Stale) -> anyhow::Result<Result<(), String>> {
        let mut keys: Vec<&Key> = stale
            .keys
            .iter()
            .filter(|&key| self.held.get(key) != wanted.entries.get(key))
            .collect();
        // Deletions go first, to make room.
        keys.sort_by_key(|&key| wanted.entries.contains_key(key));
        let meters: Vec<p4::Update> =
            stale.meters.iter().map(|cell| meter_update(&wanted.meters[cell])).collect();
        let entries =
            keys.iter().map(|&key| match (self.held.contains_key(key), wanted.entries.get(key)) {
                (_, None) => update(Type::Delete, Entity::TableEntry(to_table_entry(key, None))),
                (held, action) => update(
                    if held { Type::Modify } else { Type::Insert },
                    Entity::TableEntry(to_table_entry(key, action)),
                ),
            });
        let failures = self.send(&entries.chain(meters).collect::<Vec<_>>()).await?;
        for (_, key) in keys
            .into_iter()
            .enumerate()
            .filter(|(index, _)| failures.binary_search_by_key(index, |failure| failure.0).is_err())
        {
            match wanted.entries.get(key) {
                Some(action) => self.held.insert(key.clone(), action.clone()),
                None => self.held.remove(key),
            };
        }
        Ok(match &failures[..] {
            [] => Ok(()),
            [(_, only)] => Err(format!("switch {}: {only}", self.name)),
            [(_, first), rest @ ..] => {
                Err(format!("switch {}: {first}, and {} more", self.name, rest.len()))
            }
        })
    }

    /// Returns the updates that the switch refused, in order.
    async fn send(&mut self, updates: &[p4::Update]) -> anyhow::Result<Vec<(usize, String)>> {
        let mut failures = Vec::new();
        for (number, batch) in updates.chunks(WRITE_BATCH).enumerate() {
            let written = tokio::time::timeout(WRITE_TIMEOUT, self.session.write(batch))
                .await
                .context("it does not answer")?;
            if let (Err(status), Some(info)) = (written, &self.schema.config.p4info) {
                let failed = failed_updates(&status, batch, info);
                if failed.is_empty() {
                    return Err(plain(status));
                }
                failures.extend(
                    failed.into_iter().map(|(index, text)| (number * WRITE_BATCH + index, text)),
                );
            }
        }
        Ok(failures)
    }
}

fn update(kind: Type, entity: Entity) -> p4::Update {
    p4::Update { r#type: kind.into(), entity: Some(p4::Entity { entity: Some(entity) }) }
}

fn meter_update(meter: &Meter) -> p4::Update {
    let (rate, burst) = (meter.per_second.max(1) as i64, meter.burst as i64);
    let entry = p4::MeterEntry {
        meter_id: meter.cell.0,
        index: Some(p4::Index { index: meter.cell.1.into() }),
        config: Some(p4::MeterConfig { cir: rate, cburst: burst, pir: rate, pburst: burst }),
    };
    update(Type::Modify, Entity::MeterEntry(entry))
}

fn clone_session() -> p4::Update {
    // The older of the two ways to name a port is the one that every BMv2 knows.
    let to_cpu = p4::Replica {
        port_kind: Some(replica::PortKind::EgressPort(CPU_PORT.into())),
        instance: 1,
    };
    let session = p4::CloneSessionEntry {
        session_id: CPU_SESSION,
        replicas: vec![to_cpu],
        ..p4::CloneSessionEntry::default()
    };
    let entry = p4::PacketReplicationEngineEntry {
        r#type: Some(packet_replication_engine_entry::Type::CloneSessionEntry(session)),
    };
    update(Type::Insert, Entity::PacketReplicationEngineEntry(entry))
}
