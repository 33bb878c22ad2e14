//! A device whose packets go through another data plane than the interpreter.

use std::io;

use tidemark_proto::p4::v1::update::Type;
use tidemark_proto::p4::v1::{Entity, entity};
use tonic::Status;

use super::{Device, Result};
use crate::LoadError;
use crate::data_plane::{Change, DataPlane, Place};
use crate::memory::Memory;
use crate::program::Program;

/// `None` for the interpreter.
pub struct Plane(pub Option<Box<dyn DataPlane>>);

impl Plane {
    /// Comes before the device's own change, which a refusal prevents.
    pub fn follow(
        &mut self,
        change: Change,
        written: impl FnOnce() -> Option<entity::Entity>,
    ) -> Result<()> {
        let Some(plane) = &mut self.0 else { return Ok(()) };
        let refused = |error| Status::resource_exhausted(format!("the kernel refuses it: {error}"));
        plane.change(&change).map_err(refused)?;
        // Without this record, all that is lost is that the controller must write it again.
        _ = plane
            .remember(change.place(), written().map(|it| Entity { entity: Some(it) }).as_ref());
        Ok(())
    }
}

impl Device {
    /// Moves to the data plane that `load` makes, with all that has been written so far.
    pub(crate) fn offload(
        &mut self,
        load: impl FnOnce(&Program, &Memory) -> Result<Box<dyn DataPlane>, LoadError>,
    ) -> Result<(), LoadError> {
        let mut plane = load(&self.machine.program, self.memory())?;
        self.fill(&mut *plane).map_err(|error| LoadError::Kernel(error.to_string()))?;
        self.plane = Plane(Some(plane));
        Ok(())
    }

    fn fill(&self, plane: &mut dyn DataPlane) -> io::Result<()> {
        for (index, table) in self.memory().tables.iter().enumerate() {
            plane.change(&Change::Default { index, table, entry: &table.default })?;
            for row in table.rows() {
                let (key, entry) = table.at(row);
                plane.change(&Change::Entry { index, table, row, key, entry: Some(entry) })?;
            }
        }
        for (meter, array) in self.memory().meters.iter().enumerate() {
            for (cell, set) in array.cells.iter().enumerate().filter(|(_, it)| it.is_some()) {
                plane.change(&Change::Meter {
                    meter,
                    cell,
                    config: set.as_ref().map(|it| it.config),
                })?;
            }
        }
        let mut sessions = self.machine.clone_sessions.iter();
        sessions.try_for_each(|(&id, it)| plane.change(&Change::Session { id, replicas: Some(it) }))
    }

    /// Writes again what a data plane has remembered. An entry gets its old row, and so its counter.
    pub(crate) fn restore(&mut self, place: Place, entity: Entity) {
        // It was accepted once. If it is not now, the controller finds it missing.
        _ = match (place, &entity.entity) {
            (Place::Entry { row, .. }, Some(entity::Entity::TableEntry(entry))) => {
                self.write_table(Type::Insert, entry, Some(row))
            }
            _ => {
                let kind =
                    if let Place::Session { .. } = place { Type::Insert } else { Type::Modify };
                self.write(&tidemark_proto::p4::v1::Update {
                    r#type: kind.into(),
                    entity: Some(entity),
                })
            }
        };
    }

    /// In the kernel, takes over the ports' packets.
    pub fn activate(&mut self) -> io::Result<()> {
        self.plane.0.as_mut().map_or(Ok(()), |plane| plane.activate())
    }

    /// In the kernel, how many packets have taken the lock on the registers.
    pub fn locks_taken(&self) -> Option<u64> {
        self.plane.0.as_ref().map(|plane| plane.locks_taken())
    }
}
