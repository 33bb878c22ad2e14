//! The controller as a process: the connections, the disk and the control API around the
//! [`tidemark_core::Core`], which makes every decision.
//!
//! | Thread | Job |
//! |---|---|
//! | `links` | the core, and the switches' connections |
//! | `store` | the disk |
//! | `board` | listings, with the solver's rates, and recordings |
//! | the caller's | the gRPC services and the metrics |
//!
//! The first waits for none of the others, so nothing slow can hold up the link loop.
//!
//! This crate is internal to Tidemark, and its Rust interface may change in any release.

mod agents;
mod api;
mod board;
mod driver;
mod layout;
mod metrics;
mod options;
pub mod p4runtime;
mod requests;
mod standby;
mod store;
mod views;

use std::sync::Arc;
use std::time::Duration;

use anyhow::Context;
use tidemark_core::Core;
use tidemark_rpc::{Address, unix_time};
use tokio::task::JoinSet;

pub use board::Board;
pub use layout::{HostPlan, Layout, PlacedHost};
pub use options::{Judge, Options};
pub use p4runtime::check_program;
pub use requests::to_request;
pub use store::check_state;

/// How long the last answers get to leave before the controller ends.
const LAST_WORDS: Duration = Duration::from_millis(25);

/// Runs until a client asks for a shutdown.
pub async fn run(options: Options) -> anyhow::Result<()> {
    let (setup, dialect) = options.setup()?;
    let targets = options.targets()?;
    let (store, mut saved) =
        standby::wait_for_store(&options.state, &options.scenario, &targets).await?;
    if saved.progress.issued == 0 {
        // Switches may have known other controllers, and must not meet an id twice.
        saved.progress.issued = unix_time().as_millis() as u64;
    }
    let topology = setup.topology.clone();
    let clock = driver::Clock::start();
    let core = Core::new(clock.now(), setup, &saved)
        .context("the stored state does not fit the scenario")?;
    for flow in core.network().flows().filter(|_| !dialect.has_filters()) {
        p4runtime::check_filter(&options.layout, false, core.network(), &flow.spec)
            .context("the stored state does not fit the P4 program")?;
    }
    let counters = Arc::new(p4runtime::Counters::new(&targets, &dialect));
    let board = Board::new(&options, core.network().clone()).spawn()?;
    let loss = driver::Loss::new(options.scenario.tuning.control_loss, options.seed);
    let parts = driver::Parts { core, clock, dialect, store, board: board.clone(), loss };
    let (driver, driving) = driver::spawn(parts, targets)?;
    let views = views::Views { driver, board, counters };

    let agents = Arc::new(agents::AgentApi::new(&options, views.clone()));
    let all = api::all_services(&views, &agents, topology);
    let mut servers = vec![(Address::Unix(options.socket.clone()), all)];
    servers.extend(options.listen.map(|address| (address, agents.routes())));
    servers.extend(options.metrics.map(|address| (address, metrics::routes(&views))));
    let mut tasks: JoinSet<anyhow::Result<()>> = JoinSet::new();
    tasks.spawn(driving);
    for (address, routes) in servers {
        let serving = tidemark_rpc::serve(&address, &options.security, routes).await?;
        tasks.spawn(async move { Ok(serving.await?) });
    }
    let ended = tasks.join_next().await.context("the controller has nothing to do")?;
    tokio::time::sleep(LAST_WORDS).await;
    _ = std::fs::remove_file(&options.socket);
    ended?
}
