//! Between a packet's P4Runtime metadata and its header on the CPU port.

use tidemark_proto::bytestring;
use tidemark_proto::p4::config::v1::P4Info;
use tidemark_proto::p4::v1::{PacketIn, PacketMetadata};
use tonic::Status;

use super::{Member, Result, id_and_name};
use crate::LoadError;
use crate::bits::{Reader, Writer};

/// Empty if the program declares none.
#[derive(Clone)]
pub struct ControllerHeader(Vec<Member>);

impl ControllerHeader {
    pub fn new(p4info: &P4Info, name: &str) -> Result<Self, LoadError> {
        let header =
            p4info.controller_packet_metadata.iter().find(|it| id_and_name(&it.preamble).1 == name);
        let fields = header.into_iter().flat_map(|header| &header.metadata);
        let members: Vec<_> = fields.map(|it| Member::new(it.id, &it.name, it.bitwidth)).collect();
        match members.iter().find(|member| member.width > u128::BITS) {
            Some(wide) => {
                Err(LoadError::WrongP4Info(format!("`{name}.{}` is too wide", wide.name)))
            }
            None => Ok(Self(members)),
        }
    }

    /// A field that is not given is zero.
    pub fn prepend(&self, metadata: &[PacketMetadata], payload: &[u8]) -> Result<Vec<u8>> {
        if let Some(unknown) =
            metadata.iter().find(|it| self.0.iter().all(|member| member.id != it.metadata_id))
        {
            return Err(Status::invalid_argument(format!(
                "no metadata has the id {}",
                unknown.metadata_id
            )));
        }
        let mut frame = Vec::with_capacity(self.bytes() + payload.len());
        let mut writer = Writer::new(&mut frame);
        for member in &self.0 {
            let given = metadata.iter().rfind(|it| it.metadata_id == member.id);
            writer.put(given.map_or(Ok(0), |it| member.decode(&it.value))?, member.width);
        }
        writer.finish();
        frame.extend_from_slice(payload);
        Ok(frame)
    }

    pub fn split(&self, frame: &[u8]) -> Option<PacketIn> {
        let payload = frame.get(self.bytes()..)?.to_vec();
        let mut reader = Reader::new(frame);
        let field = |member: &Member| PacketMetadata {
            metadata_id: member.id,
            value: bytestring::encode(reader.take(member.width)),
        };
        Some(PacketIn { payload, metadata: self.0.iter().map(field).collect() })
    }

    fn bytes(&self) -> usize {
        self.0.iter().map(|member| member.width as usize).sum::<usize>().div_ceil(8)
    }
}
