//! One connection to a switch: arbitration, the pipeline, reads and writes.

use std::time::Instant;

use anyhow::{Context, bail};
use tidemark_proto::p4::v1::entity::Entity;
use tidemark_proto::p4::v1::get_forwarding_pipeline_config_request::ResponseType;
use tidemark_proto::p4::v1::p4_runtime_client::P4RuntimeClient;
use tidemark_proto::p4::v1::{
    self as p4, set_forwarding_pipeline_config_request, stream_message_request,
    stream_message_response,
};
use tidemark_rpc::MAX_MESSAGE;
use tokio::sync::{mpsc, watch};
use tokio_stream::wrappers::ReceiverStream;
use tonic::transport::{Channel, Endpoint};
use tonic::{Code, Status, Streaming};

use super::schema::Schema;

/// Packet-outs beyond this many are dropped while a switch does not read.
const OUTBOX_SIZE: usize = 16_384;

#[derive(Clone)]
pub(crate) struct Target {
    pub name: String,
    pub endpoint: Endpoint,
    pub device_id: u64,
}

/// A controller's right to its switches.
#[derive(Clone)]
pub(crate) enum Mandate {
    /// It has the only store, but another primary may be a controller with another.
    Sole,
    /// They are its own until this time, which each renewal of its lease moves on.
    Lease(watch::Receiver<Instant>),
}

impl Mandate {
    pub fn holds(&self) -> bool {
        match self {
            Self::Sole => true,
            Self::Lease(until) => Instant::now() < *until.borrow(),
        }
    }
}

/// The sending half of a switch's stream.
#[derive(Clone)]
pub(super) struct Outbox(mpsc::Sender<p4::StreamMessageRequest>);

impl Outbox {
    pub fn send(&self, packet: p4::PacketOut) {
        self.push(stream_message_request::Update::Packet(packet));
    }

    fn push(&self, update: stream_message_request::Update) {
        _ = self.0.try_send(p4::StreamMessageRequest { update: Some(update) });
    }
}

pub(super) type Inbox = Streaming<p4::StreamMessageResponse>;

pub(super) struct Session {
    client: P4RuntimeClient<Channel>,
    device_id: u64,
    election_id: p4::Uint128,
    pub outbox: Outbox,
}

/// A status without the noise of its `Display`.
pub(super) fn plain(status: Status) -> anyhow::Error {
    anyhow::anyhow!("{} ({:?})", status.message(), status.code())
}

/// Any client may read, primary or not.
pub(super) async fn read(
    client: &mut P4RuntimeClient<Channel>,
    device_id: u64,
    wanted: Vec<Entity>,
) -> anyhow::Result<Vec<Entity>> {
    let entities = wanted.into_iter().map(|entity| p4::Entity { entity: Some(entity) }).collect();
    let request = p4::ReadRequest { device_id, entities };
    let (mut responses, mut found) =
        (client.read(request).await.map_err(plain)?.into_inner(), Vec::new());
    while let Some(response) = responses.message().await.map_err(plain)? {
        found.extend(response.entities.into_iter().filter_map(|entity| entity.entity));
    }
    Ok(found)
}

/// Stays a backup until the switch has no other primary, or cannot be reached.
pub(crate) async fn wait_for_vacancy(target: &Target) -> anyhow::Result<()> {
    let (_session, mut inbox) = Session::connect(target, 0).await?;
    while next_arbitration(&mut inbox).await?.0 == Code::AlreadyExists {}
    Ok(())
}

/// What the switch says of us, and the high word of the highest election id that it knows.
async fn next_arbitration(inbox: &mut Inbox) -> anyhow::Result<(Code, u64)> {
    loop {
        let message = inbox.message().await.map_err(plain)?.context("it closed the stream")?;
        if let Some(stream_message_response::Update::Arbitration(answer)) = message.update {
            return Ok((
                answer.status.map_or(Code::Ok, |status| status.code.into()),
                answer.election_id.map_or(0, |id| id.high),
            ));
        }
    }
}

impl Session {
    /// The low word of the election id is the process id, so that no two controllers bid the same.
    async fn connect(target: &Target, bid: u64) -> anyhow::Result<(Self, Inbox)> {
        let channel = target.endpoint.connect().await?;
        let client = P4RuntimeClient::new(channel).max_decoding_message_size(MAX_MESSAGE);
        let (outbox, outgoing) = mpsc::channel(OUTBOX_SIZE);
        let election_id = p4::Uint128 { high: bid, low: std::process::id().into() };
        let mut session =
            Self { client, device_id: target.device_id, election_id, outbox: Outbox(outbox) };
        session.bid(bid);
        let inbox = session
            .client
            .stream_channel(ReceiverStream::new(outgoing))
            .await
            .map_err(plain)?
            .into_inner();
        Ok((session, inbox))
    }

    fn bid(&mut self, high: u64) {
        self.election_id.high = high;
        self.outbox.push(stream_message_request::Update::Arbitration(
            p4::MasterArbitrationUpdate {
                device_id: self.device_id,
                election_id: Some(self.election_id),
                ..p4::MasterArbitrationUpdate::default()
            },
        ));
    }

    /// Connects, and waits to be the primary. A controller that bid higher is left alone for as
    /// long as it is there, unless a lease says that the switch is ours.
    pub async fn lead(
        target: &Target,
        bid: u64,
        mandate: &Mandate,
    ) -> anyhow::Result<(Self, Inbox)> {
        let (mut session, mut inbox) = Self::connect(target, bid).await?;
        loop {
            match next_arbitration(&mut inbox).await? {
                (Code::Ok, _) => return Ok((session, inbox)),
                // Somebody has bid higher since. Without a lease, we may be the one who is out of date.
                (Code::NotFound | Code::AlreadyExists, highest)
                    if matches!(mandate, Mandate::Lease(_)) =>
                {
                    anyhow::ensure!(mandate.holds(), "another controller has taken it over");
                    session.bid(highest.saturating_add(1));
                }
                (Code::NotFound, highest) => session.bid(highest.saturating_add(1)),
                (Code::AlreadyExists, _) => tracing::warn!(
                    "{} has another primary controller; waiting for it to go",
                    target.name
                ),
                (code, _) => bail!("it answered our arbitration with {code:?}"),
            }
        }
    }

    pub fn winning_bid(&self) -> u64 {
        self.election_id.high
    }

    /// Whether the switch runs our pipeline already.
    pub async fn has_pipeline(&mut self, schema: &Schema) -> anyhow::Result<bool> {
        let request = p4::GetForwardingPipelineConfigRequest {
            device_id: self.device_id,
            response_type: ResponseType::CookieOnly.into(),
        };
        match self.client.get_forwarding_pipeline_config(request).await {
            Ok(response) => Ok(response.into_inner().config.and_then(|config| config.cookie)
                == schema.config.cookie),
            Err(status) if status.code() == Code::FailedPrecondition => Ok(false),
            Err(status) => Err(plain(status)),
        }
    }

    pub async fn push_pipeline(&mut self, schema: &Schema) -> Result<(), Status> {
        let request = p4::SetForwardingPipelineConfigRequest {
            device_id: self.device_id,
            election_id: Some(self.election_id),
            action: set_forwarding_pipeline_config_request::Action::VerifyAndCommit.into(),
            config: Some(schema.config.clone()),
        };
        self.client.set_forwarding_pipeline_config(request).await.map(drop)
    }

    pub async fn read_table(&mut self, table_id: u32) -> anyhow::Result<Vec<p4::TableEntry>> {
        let all = Entity::TableEntry(p4::TableEntry { table_id, ..p4::TableEntry::default() });
        let entry =
            |entity| if let Entity::TableEntry(entry) = entity { Some(entry) } else { None };
        Ok(read(&mut self.client, self.device_id, vec![all])
            .await?
            .into_iter()
            .filter_map(entry)
            .collect())
    }

    pub async fn write(&mut self, updates: &[p4::Update]) -> Result<(), Status> {
        let request = p4::WriteRequest {
            device_id: self.device_id,
            election_id: Some(self.election_id),
            updates: updates.to_vec(),
            ..p4::WriteRequest::default()
        };
        self.client.write(request).await.map(drop)
    }
}
