//! A switch that runs the compiled P4, and the controller's connection to it.

use std::cell::RefCell;
use std::collections::BTreeMap;

use tidemark_controller::p4runtime::{Dialect, Mirror, Plan, UpdateError, clone_session};
use tidemark_core::{Key, Write};
use tidemark_p4::Pipeline;
use tidemark_proto::p4::v1::{self as p4, entity::Entity};
use tidemark_switch::Device;

/// Loading the program for each switch would take most of a history's time.
fn blank(pipeline: &Pipeline) -> Device {
    thread_local!(static LOADED: RefCell<Vec<(Pipeline, Device)>> = RefCell::default());
    LOADED.with_borrow_mut(|loaded| {
        if !loaded.iter().any(|(known, _)| known == pipeline) {
            loaded.push((pipeline.clone(), Device::new(pipeline).unwrap()));
        }
        loaded.iter().find(|(known, _)| known == pipeline).unwrap().1.try_clone().unwrap()
    })
}

#[derive(Default)]
pub struct Switch {
    /// `None` until a controller has loaded the program.
    pub device: Option<Device>,
    /// Set while the controller is connected.
    mirror: Option<Mirror>,
    /// Counts connections, so that what was sent over an earlier one can be told apart.
    pub session: u32,
}

impl Switch {
    pub fn is_connected(&self) -> bool {
        self.mirror.is_some()
    }

    /// Returns whether the switch ran the program already.
    pub fn connect(&mut self, pipeline: &Pipeline, dialect: &Dialect) -> bool {
        let resumed = self.device.is_some();
        _ = self
            .device
            .get_or_insert_with(|| blank(pipeline))
            .write(&clone_session(tidemark_p4::CPU_PORT));
        self.mirror = Some(Mirror::new(&self.entries(dialect.table_ids())));
        resumed
    }

    pub fn disconnect(&mut self) {
        (self.mirror, self.session) = (None, self.session + 1);
    }

    pub fn entries(&self, tables: impl Iterator<Item = u32>) -> Vec<p4::TableEntry> {
        let read = |table_id| {
            let all = Entity::TableEntry(p4::TableEntry { table_id, ..Default::default() });
            self.device.as_ref().unwrap().read(&p4::Entity { entity: Some(all) }).unwrap()
        };
        let entry = |entity: p4::Entity| match entity.entity {
            Some(Entity::TableEntry(entry)) => entry,
            other => panic!("a table holds {other:?}"),
        };
        tables.flat_map(read).map(entry).collect()
    }

    pub fn plan(&mut self, dialect: &Dialect, write: &Write) -> Option<Plan> {
        Some(self.mirror.as_mut()?.plan(dialect, write))
    }

    /// Makes the updates that `refuses` lets through. Returns those that failed.
    pub fn apply(
        &mut self,
        pipeline: &Pipeline,
        updates: &[p4::Update],
        mut refuses: impl FnMut(&p4::Update) -> bool,
    ) -> BTreeMap<usize, UpdateError> {
        let (device, mut failures) = (self.device.as_mut().unwrap(), BTreeMap::new());
        for (index, update) in updates.iter().enumerate() {
            let status = match refuses(update) {
                true => tonic::Status::resource_exhausted("no room"),
                false => match device.write(update) {
                    Ok(()) => continue,
                    // Only an earlier refusal can leave a table too full.
                    Err(status) if status.code() == tonic::Code::ResourceExhausted => status,
                    Err(status) => panic!("the mirror is wrong about {update:?}: {status}"),
                },
            };
            let message = status.message().to_owned();
            failures
                .insert(index, UpdateError::new(update, &pipeline.p4info, status.code(), message));
        }
        failures
    }

    pub fn settle(
        &mut self,
        plan: Plan,
        failures: &BTreeMap<usize, UpdateError>,
    ) -> Vec<(Key, String)> {
        self.mirror.as_mut().unwrap().settle(plan, failures)
    }
}
