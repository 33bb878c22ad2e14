//! Meter entries.

use tidemark_proto::p4::config::v1::P4Info;
use tidemark_proto::p4::v1::entity::Entity;
use tidemark_proto::p4::v1::update::Type;
use tidemark_proto::p4::v1::{Index, MeterConfig, MeterEntry};
use tonic::Status;

use super::{Device, Result, cells_of, id_and_name};
use crate::LoadError;
use crate::data_plane::Change;
use crate::memory::Memory;
use crate::meter::Meter;

/// Another way to ask for a cell that passes everything.
const UNLIMITED: MeterConfig = MeterConfig { cir: -1, cburst: -1, pir: -1, pburst: -1 };

#[derive(Clone)]
pub struct Binding {
    id: u32,
    /// Into [`Memory::meters`].
    index: usize,
}

pub fn bind(p4info: &P4Info, memory: &Memory) -> Result<Vec<Binding>, LoadError> {
    let bind = |(id, name)| match memory.meters.iter().position(|meter| meter.name == name) {
        Some(index) => Ok(Binding { id, index }),
        None => Err(LoadError::WrongP4Info(format!("the program has no meter `{name}`"))),
    };
    p4info.meters.iter().map(|meter| id_and_name(&meter.preamble)).map(bind).collect()
}

impl Device {
    pub(super) fn write_meter(&mut self, kind: Type, entry: &MeterEntry) -> Result<()> {
        let meter = self.meter(entry.meter_id)?.index;
        let array = &mut self.machine.memory.meters[meter];
        let index = entry
            .index
            .ok_or_else(|| Status::unimplemented("a meter is written one cell at a time"))?;
        if kind != Type::Modify {
            return Err(Status::invalid_argument("a meter entry can only be modified"));
        }
        let config = entry.config.filter(|&config| config != UNLIMITED);
        config.map(check).transpose()?;
        let cell = cells_of(&array.name, array.cells.len(), Some(index))?.start;
        let written = || config.map(|_| Entity::MeterEntry(*entry));
        self.plane.follow(Change::Meter { meter, cell, config }, written)?;
        array.cells[cell] = config.map(|config| Box::new(Meter::new(config)));
        Ok(())
    }

    pub(super) fn read_meters(&self, filter: &MeterEntry) -> Result<Vec<Entity>> {
        let bindings = match filter.meter_id {
            0 => &self.meters,
            id => std::slice::from_ref(self.meter(id)?),
        };
        let mut found = Vec::new();
        for binding in bindings {
            let array = &self.machine.memory.meters[binding.index];
            found.extend(cells_of(&array.name, array.cells.len(), filter.index)?.map(|cell| {
                Entity::MeterEntry(MeterEntry {
                    meter_id: binding.id,
                    index: Some(Index { index: cell as i64 }),
                    config: array.cells[cell].as_ref().map(|meter| meter.config),
                })
            }));
        }
        Ok(found)
    }

    fn meter(&self, id: u32) -> Result<&Binding> {
        let found = self.meters.iter().find(|meter| meter.id == id);
        found.ok_or_else(|| Status::invalid_argument(format!("no meter has the id {id}")))
    }
}

fn check(MeterConfig { cir, cburst, pir, pburst }: MeterConfig) -> Result<()> {
    if [cir, cburst, pir, pburst].iter().any(|&value| value < -1) {
        Err(Status::invalid_argument("a meter's rates and bursts cannot be negative"))
    } else if cburst.max(pburst) > u32::MAX.into() {
        Err(Status::unimplemented("a meter's bursts must fit in 32 bits"))
    } else if cir as u64 > pir as u64 {
        Err(Status::unknown("a meter's committed rate cannot exceed its peak rate"))
    } else {
        Ok(())
    }
}
