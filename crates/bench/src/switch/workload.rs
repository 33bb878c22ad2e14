//! What both switches are given: a thousand flows at their first switch, and their frames.

use anyhow::{Context, Result};
use tidemark_model::{Rate, Weight};
use tidemark_p4::Pipeline;
use tidemark_proto::p4::v1::{Entity, Update, entity, update};
use tidemark_protocols::Protocol;
use tidemark_protocols::frame::Datagram;
use tidemark_protocols::wire::{DATA_PORT, DataHeader, FlowId, RM_PORT, Rm};
use tidemark_switch::Device;

/// Every frame comes in by this port, and leaves by [`FAR`].
pub const NEAR: u16 = 1;
pub const FAR: u16 = 2;
const FLOWS: u32 = 1000;

pub struct Workload {
    pub name: &'static str,
    pub pipeline: Pipeline,
    pub updates: Vec<Update>,
    pub frames: Vec<Vec<u8>>,
}

impl Workload {
    pub fn data() -> Result<Self> {
        Self::new("64-byte data packets", DATA_PORT, |flow| {
            [&DataHeader { flow }.emit()[..], &[0; 14]].concat()
        })
    }

    pub fn rm() -> Result<Self> {
        let protocol = Protocol::named("gmm").context("gmm is not listed")?.number;
        Self::new("forward RM packets", RM_PORT, |flow| {
            Rm { protocol, flow, er: Rate::MAX, ..Rm::default() }.emit(b"")
        })
    }

    fn new(name: &'static str, port: u16, payload: impl Fn(FlowId) -> Vec<u8>) -> Result<Self> {
        let pipeline = tidemark_p4::bundled("gmm").context("gmm is not bundled")?;
        let device = Device::new(&pipeline)?;
        let terms = [
            ("in_port", NEAR.into()),
            ("out_port", FAR.into()),
            ("index", 0),
            ("hops", 2),
            ("background", 0),
            ("base", 0),
            ("min", 1000),
            ("peak", Rate::MAX.bps().into()),
            ("weight", Weight::ONE.millionths().into()),
        ];
        let admit = |flow: u32| {
            let entry = entity::Entity::TableEntry(device.entry(
                "flows",
                &[flow.into()],
                "admitted",
                &[&terms[..], &[("slot", flow.into()), ("lent", 0), ("cell", 0)]].concat(),
            )?);
            Ok(Update {
                r#type: update::Type::Insert.into(),
                entity: Some(Entity { entity: Some(entry) }),
            })
        };
        let (from, to) = ([10, 0, 0, 1].into(), [10, 0, 0, 2].into());
        let frame = |flow| Datagram { from, to, port, payload: &payload(FlowId(flow)) }.emit();
        let updates = (1..=FLOWS).map(admit).collect::<Result<_>>()?;
        Ok(Self { name, pipeline, updates, frames: (1..=FLOWS).map(frame).collect() })
    }
}
