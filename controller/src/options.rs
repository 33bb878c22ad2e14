//! What a controller is started with.

use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use tidemark_core::Setup;
use tidemark_etcd::Etcd;
use tidemark_model::{Network, Rate, Scenario};
use tidemark_p4::Pipeline;
use tidemark_protocols::{Protocol, SwitchSpeed};
use tidemark_rpc::{Address, Security};

use crate::layout::Layout;
use crate::p4runtime::{Dialect, Target};

/// What a software switch adds to a round trip, both ways together.
const SWITCH_DELAY: Duration = Duration::from_micros(400);
/// Time for the first orders to reach every agent.
const OPENING_LEAD: Duration = Duration::from_millis(100);

/// The fair rate of each flow, by name, at a time of the scenario. It is for listings only.
pub type Judge = fn(&Network, Duration) -> Vec<(String, Rate)>;

/// Where the state is kept.
pub enum State {
    /// A second controller with the same folder is a standby.
    Folder(PathBuf),
    /// All controllers with the same state share the switches. The others reach this one at `address`.
    Etcd { etcd: Etcd, address: Address },
}

pub struct Options {
    pub scenario: Scenario,
    pub layout: Layout,
    /// Each switch's P4Runtime address and device id.
    pub switches: Vec<(Address, u64)>,
    pub switch_speed: SwitchSpeed,
    pub protocol: &'static Protocol,
    pub pipeline: Pipeline,
    pub state: State,
    /// The Unix socket of the control API, which agents may use too.
    pub socket: PathBuf,
    /// Another address for agents. With etcd, it is for clients and other controllers too.
    pub listen: Option<Address>,
    pub metrics: Option<Address>,
    pub security: Security,
    /// Whether the scenario waits to be started by whoever is building the network.
    pub paused: bool,
    /// The largest frame that every link carries, which test traffic may use.
    pub largest_frame: u32,
    /// For `control_loss`.
    pub seed: u64,
    pub judge: Judge,
}

impl Options {
    /// What the core is to know, and how its words are put to the switches.
    pub fn setup(&self) -> anyhow::Result<(Setup, Arc<Dialect>)> {
        let layout = Arc::new(self.layout.clone());
        let topology = Arc::new(layout.topology(&self.scenario));
        let dialect = Dialect::new(&self.pipeline, layout.clone(), &topology)?;
        let setup = Setup {
            scenario: Arc::new(self.scenario.clone()),
            topology,
            hosts: layout,
            protocol: self.protocol,
            slots: dialect.slots(),
            program_lacks: dialect.lacks(),
            has_filters: dialect.has_filters(),
            switch_speed: self.switch_speed,
            switch_delay: SWITCH_DELAY,
            opening_lead: OPENING_LEAD,
            paused: self.paused,
            trusting: false,
            shared: self.is_shared(),
        };
        Ok((setup, Arc::new(dialect)))
    }

    pub(crate) fn is_shared(&self) -> bool {
        matches!(self.state, State::Etcd { .. })
    }

    pub(crate) fn targets(&self) -> anyhow::Result<Vec<Target>> {
        let mut targets = Vec::new();
        for (switch, &(ref address, device_id)) in
            self.scenario.topology.switches().iter().zip(&self.switches)
        {
            let endpoint = tidemark_rpc::endpoint(address, &self.security)?;
            targets.push(Target { name: switch.name.clone(), endpoint, device_id });
        }
        Ok(targets)
    }
}
