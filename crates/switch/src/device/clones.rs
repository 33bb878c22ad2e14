//! Clone sessions.

use std::ops::Range;

use tidemark_proto::bytestring;
use tidemark_proto::p4::v1::entity::Entity;
use tidemark_proto::p4::v1::packet_replication_engine_entry::Type as Kind;
use tidemark_proto::p4::v1::replica::PortKind;
use tidemark_proto::p4::v1::update::Type;
use tidemark_proto::p4::v1::{self, CloneSessionEntry, PacketReplicationEngineEntry};
use tonic::Status;

use super::{Device, Result, unimplemented_entity};
use crate::DROP_PORT;
use crate::data_plane::Change;
use crate::machine::Replica;

const SESSION_IDS: Range<u32> = 1..32768;

impl Device {
    /// Makes or replaces a clone session of the interpreter, with one copy for each port.
    pub fn set_clone_session(&mut self, id: u32, ports: &[u16]) {
        let replicas = ports.iter().map(|&port| Replica { port, instance: 0 }).collect();
        self.machine.clone_sessions.insert(id, replicas);
    }

    pub(super) fn write_clone_session(
        &mut self,
        kind: Type,
        entry: &PacketReplicationEngineEntry,
    ) -> Result<()> {
        let session = session_of(entry)?;
        let (id, sessions) = (session.session_id, &mut self.machine.clone_sessions);
        if !SESSION_IDS.contains(&id) {
            return Err(Status::invalid_argument(format!(
                "a clone session's id must be in {SESSION_IDS:?}"
            )));
        }
        match (kind, sessions.contains_key(&id)) {
            (Type::Insert, true) => {
                return Err(Status::already_exists(format!("clone session {id} exists")));
            }
            (Type::Modify | Type::Delete, false) => return Err(not_found(id)),
            (Type::Delete, true) => {
                self.plane.follow(Change::Session { id, replicas: None }, || None)?;
                sessions.remove(&id)
            }
            _ => {
                let replicas = replicas_of(session)?;
                let written = || Some(Entity::PacketReplicationEngineEntry(entry.clone()));
                self.plane.follow(Change::Session { id, replicas: Some(&replicas) }, written)?;
                sessions.insert(id, replicas)
            }
        };
        Ok(())
    }

    pub(super) fn read_clone_sessions(
        &self,
        filter: &PacketReplicationEngineEntry,
    ) -> Result<Vec<Entity>> {
        let (wanted, sessions) = (session_of(filter)?.session_id, &self.machine.clone_sessions);
        if wanted != 0 && !sessions.contains_key(&wanted) {
            return Err(not_found(wanted));
        }
        let encode = |replica: &Replica| v1::Replica {
            port_kind: Some(PortKind::EgressPort(replica.port.into())),
            instance: replica.instance.into(),
        };
        let found = sessions.iter().filter(|&(&id, _)| wanted == 0 || id == wanted);
        let entity = |(&session_id, replicas): (_, &Vec<_>)| {
            let replicas = replicas.iter().map(encode).collect();
            let session = CloneSessionEntry { session_id, replicas, ..Default::default() };
            let r#type = Some(Kind::CloneSessionEntry(session));
            Entity::PacketReplicationEngineEntry(PacketReplicationEngineEntry { r#type })
        };
        Ok(found.map(entity).collect())
    }
}

fn not_found(id: u32) -> Status {
    Status::not_found(format!("there is no clone session {id}"))
}

fn session_of(entry: &PacketReplicationEngineEntry) -> Result<&CloneSessionEntry> {
    let Kind::CloneSessionEntry(session) =
        entry.r#type.as_ref().ok_or_else(unimplemented_entity)?;
    Ok(session)
}

fn replicas_of(session: &CloneSessionEntry) -> Result<Vec<Replica>> {
    if session.class_of_service != 0 || session.packet_length_bytes != 0 {
        return Err(Status::unimplemented(
            "clones have no class of service, and are not truncated",
        ));
    }
    let mut replicas = Vec::new();
    for given in &session.replicas {
        let port = match &given.port_kind {
            Some(PortKind::EgressPort(port)) => Some((*port).into()),
            Some(PortKind::Port(port)) => bytestring::decode(port),
            None => None,
        };
        let port = port.filter(|&port| port <= DROP_PORT.into());
        let port =
            port.ok_or_else(|| Status::invalid_argument("a replica needs a port of 9 bits"))?;
        let replica = Replica { port: port as u16, instance: given.instance as u16 };
        if replicas.contains(&replica) {
            return Err(Status::invalid_argument("a replica is listed twice"));
        }
        replicas.push(replica);
    }
    // BMv2 reads them back in this order.
    replicas.sort();
    Ok(replicas)
}
