//! The controller. It admits flows, keeps the switches' tables in step with them, runs each link's
//! task, gives the agents their orders, and serves the control API.
//!
//! It does not depend on the solver. No rate that a source uses can come from there.
//!
//! This crate is internal to Tidemark, and its Rust interface may change in any release.

mod api;
mod core;
mod layout;
mod metrics;
mod p4runtime;
mod requests;
mod standby;
mod store;

use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use anyhow::Context;
use tidemark_model::{Network, Rate, Scenario};
use tidemark_p4::Pipeline;
use tidemark_protocols::Protocol;
use tidemark_rpc::{Address, Security};
use tokio::task::JoinSet;

pub use layout::{HostPlan, Layout, PlacedHost};
pub use p4runtime::{CPU_PORT, MAX_FLOWS, check_pipeline};
pub use requests::to_request;
pub use store::check_state;

/// The fair rate of each flow, by name, at a time of the scenario. It is for listings only.
pub type Judge = fn(&Network, Duration) -> Vec<(String, Rate)>;

pub struct Options {
    pub scenario: Scenario,
    pub layout: Layout,
    /// Each switch's P4Runtime address and device id.
    pub switches: Vec<(Address, u64)>,
    pub protocol: &'static Protocol,
    pub pipeline: Pipeline,
    /// The folder of the store. A second controller with the same folder is a standby.
    pub state: PathBuf,
    /// The Unix socket of the control API, which agents may use too.
    pub socket: PathBuf,
    /// Another address for agents.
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

/// Runs until a client asks for a shutdown. It wants a runtime with one thread: reports that
/// arrive together are then all read before a link answers.
pub async fn run(options: Options) -> anyhow::Result<()> {
    let schema = Arc::new(p4runtime::Schema::new(&options.pipeline)?);
    let mut targets = Vec::new();
    for (switch, (address, device_id)) in
        options.scenario.topology.switches().iter().zip(&options.switches)
    {
        let endpoint = tidemark_rpc::endpoint(address, &options.security)?;
        targets.push(p4runtime::Target {
            name: switch.name.clone(),
            endpoint,
            device_id: *device_id,
        });
    }
    let (store, saved) =
        standby::wait_for_store(&options.state, &options.scenario, &targets).await?;

    let mut tasks: JoinSet<anyhow::Result<()>> = JoinSet::new();
    let (devices, edits): (Vec<_>, Vec<_>) =
        targets.iter().map(|_| p4runtime::Device::new()).unzip();
    let core = core::Shared::new(&options, schema.clone(), store, devices);
    core.lock().restore(saved).context("the stored state does not fit the scenario")?;

    let mut servers = vec![(Address::Unix(options.socket.clone()), api::all_services(&core))];
    servers.extend(options.listen.map(|address| (address, api::agent_service(&core))));
    servers.extend(options.metrics.map(|address| (address, metrics::routes(&core))));
    for (address, routes) in servers {
        let serving = tidemark_rpc::serve(&address, &options.security, routes).await?;
        tasks.spawn(async move { Ok(serving.await?) });
    }
    for ((switch, target), edits) in options.scenario.topology.switch_ids().zip(targets).zip(edits)
    {
        let core = core.clone();
        tasks.spawn(p4runtime::keep_programmed(target, schema.clone(), edits, move |event| {
            core.lock().handle_switch(switch, event)
        }));
    }
    tasks.spawn(core.drive());
    let ended = tasks.join_next().await.context("the controller has nothing to do")?;
    _ = std::fs::remove_file(&options.socket);
    ended?
}
