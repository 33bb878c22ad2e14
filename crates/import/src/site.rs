//! The topology that an import has built so far.

use std::collections::HashSet;

use tidemark_model::{MAX_PORT, SwitchId, Topology};

use crate::notes::Notes;

#[derive(Default)]
pub struct Site {
    pub topology: Topology,
    pub notes: Notes,
    ports: HashSet<(SwitchId, u16)>,
}

impl Site {
    pub fn new(notes: Notes) -> Self {
        Self { notes, ..Self::default() }
    }

    /// The port, if the switch can have it.
    pub fn claim(&mut self, switch: SwitchId, port: Option<u64>) -> Option<u16> {
        let wanted = port?;
        let port = u16::try_from(wanted).ok();
        let port = port.filter(|&port| port <= MAX_PORT && self.ports.insert((switch, port)));
        if port.is_none() {
            let example = format!("{} port {wanted}", self.topology.switch(switch).name);
            self.notes.case("ports that are used twice or too high get other numbers", example);
        }
        port
    }
}
