//! Proving, before a switch counts as ready, that its reports reach us.
//!
//! A switch can take our program and our entries and yet never be heard. It may have been started
//! with another CPU port, or be a BMv2 1.15.0, which silently fails to clone to a port above 255.
//! So we ask two questions. One names no flow, and is answered directly. The other names a trial
//! flow and carries its RM packet, which is sent to the drop port, and so it is answered by a clone, as reports are.

use std::net::Ipv4Addr;
use std::time::Duration;

use anyhow::Context;
use tidemark_proto::p4::v1::entity::Entity;
use tidemark_proto::p4::v1::update::Type;
use tidemark_proto::p4::v1::{self as p4, stream_message_response};
use tidemark_protocols::frame::Datagram;
use tidemark_protocols::message::{Kind, Sample};
use tidemark_protocols::wire::{FlowId, RM_PORT, Rm};
use tokio::time::{Instant, timeout_at};

use super::rows::{from_bytes, to_bytes, to_table_entry, update};
use super::schema::Schema;
use super::session::{Inbox, Session, plain};

/// Real flows hardly ever have this id.
const TRIAL_FLOW: FlowId = FlowId(1);
const DROP_PORT: u64 = 511;
/// Each round also makes a call, so that a switch which is only stalled does not use up the rounds.
const ROUNDS: u32 = 30;
const ROUND: Duration = Duration::from_millis(100);

/// Why a switch cannot be heard.
#[derive(Debug, PartialEq, Eq, thiserror::Error)]
pub(super) enum Unheard {
    #[error(
        "it answers no packet-out. Start it with `--cpu-port {0}`, or give the controller the \
         --cpu-port that it has"
    )]
    Silent(u16),
    #[error(
        "it answers packet-outs, but the reports that it clones to port {0} never arrive. BMv2 \
         1.15.0 cannot clone to a port above 255: use a later one, or give both it and the \
         controller `--cpu-port 255`"
    )]
    NoClones(u16),
}

/// Adds or removes the entry of the trial flow.
pub(super) fn trial_entry(schema: &Schema, kind: Type) -> p4::Update {
    // Its first two parameters are the ports towards its ends.
    let params = std::array::from_fn(|index| if index < 2 { DROP_PORT } else { 0 });
    let (key, action) = schema.flows.row(TRIAL_FLOW.0.into(), params);
    update(
        kind,
        Entity::TableEntry(to_table_entry(&key, (kind != Type::Delete).then_some(&action))),
    )
}

/// The switch must hold the [`trial_entry`]. An error is a lost connection.
pub(super) async fn prove(
    session: &mut Session,
    inbox: &mut Inbox,
    schema: &Schema,
) -> anyhow::Result<Result<(), Unheard>> {
    let rm = Rm { flow: TRIAL_FLOW, ..Rm::default() }.emit(b"");
    let nobody = Ipv4Addr::UNSPECIFIED;
    let frame = Datagram { from: nobody, to: nobody, port: RM_PORT, payload: &rm }.emit();
    let question = |flow: FlowId| {
        let values = [Sample::OP.0.into(), 0, flow.0.into(), 0, 0, 0];
        let field =
            |(metadata_id, value)| p4::PacketMetadata { metadata_id, value: to_bytes(value) };
        let metadata = schema.packet_out.into_iter().zip(values).map(field).collect();
        p4::PacketOut { payload: frame.clone(), metadata }
    };
    let [_, _, flow_field, ..] = schema.packet_in;
    let mut has_answered = false;
    for _ in 0..ROUNDS {
        session.outbox.send(question(FlowId(0)));
        session.outbox.send(question(TRIAL_FLOW));
        let deadline = Instant::now() + ROUND;
        while let Ok(message) = timeout_at(deadline, inbox.message()).await {
            let message = message.map_err(plain)?.context("it closed the stream")?;
            if let Some(stream_message_response::Update::Packet(packet)) = message.update {
                let flow = packet.metadata.iter().find(|field| field.metadata_id == flow_field);
                if flow.is_some_and(|flow| from_bytes(&flow.value) == u64::from(TRIAL_FLOW.0)) {
                    return Ok(Ok(()));
                }
                has_answered = true;
            }
        }
        session.has_pipeline(schema).await?;
    }
    Ok(Err(if has_answered { Unheard::NoClones } else { Unheard::Silent }(schema.cpu_port)))
}
