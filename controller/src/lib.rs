//! The controller as a process: the connections, the disk and the control API around the
//! [`tidemark_core::Core`], which makes every decision.
//!
//! | Thread | Job |
//! |---|---|
//! | `links` | the core, and the switches' connections |
//! | `store` | the disk |
//! | `board` | listings, with the solver's rates, and recordings |
//! | the caller's | the gRPC services, the metrics, etcd and the other controllers |
//!
//! The first waits for none of the others, so nothing slow can hold up the link loop.
//!
//! This crate is internal to Tidemark, and its Rust interface may change in any release.

mod access;
mod agents;
mod api;
mod board;
mod cluster;
mod driver;
mod layout;
mod metrics;
mod options;
pub mod p4runtime;
mod peers;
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
pub use options::{Judge, Options, State};
pub use p4runtime::check_program;
pub use requests::to_request;
pub use store::etcd::check_etcd;
pub use store::file::check_state;
pub use store::{copy_from_etcd, copy_to_etcd};

/// How long the last answers get to leave before the controller ends.
const LAST_WORDS: Duration = Duration::from_millis(25);

/// Runs until a client asks for a shutdown.
pub async fn run(options: Options) -> anyhow::Result<()> {
    let (setup, dialect) = options.setup()?;
    let targets = options.targets()?;
    let (store, mut saved, member) = match &options.state {
        State::Folder(folder) => {
            let (store, saved) =
                standby::wait_for_store(folder, &options.scenario, &targets).await?;
            (store, saved, None)
        }
        State::Etcd { etcd, address } => {
            let (store, saved, loaded) = store::etcd::open(etcd, &options.scenario).await?;
            let post = cluster::Post::new(address.to_string().into(), options.security.clone());
            (store, saved, Some(cluster::Member::new(etcd.clone(), loaded, post)))
        }
    };
    let post = member.as_ref().map(|member| member.post.clone());
    let mandate = member.as_ref().map_or(p4runtime::Mandate::Sole, cluster::Member::mandate);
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
    let parts = driver::Parts {
        core,
        clock,
        dialect,
        store,
        board: board.clone(),
        loss,
        post: post.clone(),
        mandate: mandate.clone(),
    };
    let (driver, driving) = driver::spawn(parts, targets)?;
    let views = views::Views { driver, board, counters, post, mandate };

    let agents = Arc::new(agents::AgentApi::new(&options, views.clone()));
    let all = api::all_services(&views, &agents, topology);
    let remote = if options.is_shared() { all.clone() } else { agents.routes() };
    let mut servers = vec![(Address::Unix(options.socket.clone()), all)];
    servers.extend(options.listen.map(|address| (address, remote)));
    servers.extend(options.metrics.map(|address| (address, metrics::routes(&views))));
    let mut tasks: JoinSet<anyhow::Result<()>> = JoinSet::new();
    tasks.spawn(driving);
    for (address, routes) in servers {
        let serving = tidemark_rpc::serve(&address, &options.security, routes).await?;
        tasks.spawn(async move { Ok(serving.await?) });
    }
    if let Some(member) = member {
        tasks.spawn(member.run(options.switches.len(), move |word| match word {
            cluster::Word::Event(event) => views.driver.tell(driver::Input::Event(event)),
            cluster::Word::Own(switches) => views.driver.tell(driver::Input::Own(switches)),
        }));
    }
    let ended = tasks.join_next().await.context("the controller has nothing to do")?;
    tokio::time::sleep(LAST_WORDS).await;
    _ = std::fs::remove_file(&options.socket);
    ended?
}
