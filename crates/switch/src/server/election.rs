//! Which controller is primary. As in BMv2 it is always the connected one with the highest election
//! id, so a backup takes over the moment that the primary's stream ends.

use std::collections::BTreeMap;

use tidemark_proto::google::rpc;
use tidemark_proto::p4::v1::stream_message_response::Update;
use tidemark_proto::p4::v1::{MasterArbitrationUpdate, PacketIn, StreamMessageResponse, Uint128};
use tokio::sync::mpsc;
use tonic::{Code, Status};

const MAX_CONTROLLERS: usize = 16;
/// Messages that may wait for a controller. Beyond that, packet-ins are dropped.
pub const BACKLOG: usize = 1 << 15;
/// The part of the backlog that packet-ins leave for news of elections.
const RESERVED: usize = 256;

/// The way to one controller, which also identifies it.
pub type Stream = mpsc::Sender<Result<StreamMessageResponse, Status>>;

fn number(id: Option<Uint128>) -> u128 {
    id.map_or(0, |id| u128::from(id.high) << 64 | u128::from(id.low))
}

pub struct Election {
    device_id: u64,
    controllers: BTreeMap<u128, Stream>,
}

impl Election {
    pub fn new(device_id: u64) -> Self {
        Self { device_id, controllers: BTreeMap::new() }
    }

    /// Enters a controller, or changes its election id.
    pub fn bid(&mut self, stream: &Stream, id: Option<Uint128>) -> Result<(), Status> {
        let id = number(id);
        match self.controllers.get(&id) {
            Some(holder) if holder.same_channel(stream) => return Ok(()),
            Some(_) => {
                return Err(Status::invalid_argument(format!("election id {id} already exists")));
            }
            None => {}
        }
        let was_primary = self.is_primary(stream);
        self.controllers.retain(|_, other| !other.same_channel(stream));
        if self.controllers.len() == MAX_CONTROLLERS {
            return Err(Status::resource_exhausted(format!(
                "{MAX_CONTROLLERS} controllers are connected"
            )));
        }
        self.controllers.insert(id, stream.clone());
        if self.is_primary(stream) == was_primary {
            self.announce(stream);
        } else {
            self.announce_to_all();
        }
        Ok(())
    }

    pub fn leave(&mut self, stream: &Stream) {
        let was_primary = self.is_primary(stream);
        self.controllers.retain(|_, other| !other.same_channel(stream));
        if was_primary {
            self.announce_to_all();
        }
    }

    pub fn is_primary(&self, stream: &Stream) -> bool {
        self.controllers.last_key_value().is_some_and(|(_, primary)| primary.same_channel(stream))
    }

    /// While no controller is connected, BMv2 lets anyone write who names no election id.
    pub fn authorize(&self, id: Option<Uint128>) -> Result<(), Status> {
        match self.controllers.last_key_value() {
            Some((&primary, _)) if primary == number(id) => Ok(()),
            None if id.is_none() => Ok(()),
            _ => Err(Status::permission_denied("not primary")),
        }
    }

    pub fn send_to_primary(&self, packet: PacketIn) {
        if let Some((_, primary)) = self.controllers.last_key_value()
            && primary.capacity() > RESERVED
        {
            send(primary, Update::Packet(packet));
        }
    }

    fn announce_to_all(&self) {
        self.controllers.values().for_each(|stream| self.announce(stream));
    }

    fn announce(&self, stream: &Stream) {
        let (code, message) = if self.is_primary(stream) {
            (Code::Ok, "primary")
        } else {
            (Code::AlreadyExists, "backup")
        };
        let highest = self.controllers.keys().next_back();
        let update = MasterArbitrationUpdate {
            device_id: self.device_id,
            role: None,
            election_id: highest.map(|&id| Uint128 { high: (id >> 64) as u64, low: id as u64 }),
            status: Some(rpc::Status {
                code: code.into(),
                message: message.into(),
                details: Vec::new(),
            }),
        };
        send(stream, Update::Arbitration(update));
    }
}

fn send(stream: &Stream, update: Update) {
    // This fails only for a controller that has gone, or has long stopped reading.
    _ = stream.try_send(Ok(StreamMessageResponse { update: Some(update) }));
}
