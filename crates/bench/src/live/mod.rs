//! Benchmarks of whole networks, through the `tidemark` command of this checkout.

pub mod applications;
pub mod controllers;
pub mod convergence;
pub mod crowd;
pub mod faults;
pub mod groups;
pub mod kernel;
pub mod traffic;

use std::process::Command;
use std::sync::OnceLock;
use std::time::Duration;

use tidemark_proto::control::v1::change::Kind;
use tidemark_proto::control::v1::control_client::ControlClient;
use tidemark_proto::control::v1::{AddFlow, ApplyRequest, Change};
use tidemark_testbed::{Place, Testbed};
use tonic::transport::Endpoint;

use crate::Row;

/// A testbed for the release build of `tidemark`, which cargo brings up to date first.
fn testbed() -> anyhow::Result<Testbed> {
    static BUILT: OnceLock<bool> = OnceLock::new();
    let build = |cargo| {
        Command::new(cargo)
            .args(["build", "--quiet", "--release", "--package", "tidemark"])
            .status()
            .is_ok_and(|status| status.success())
    };
    anyhow::ensure!(
        *BUILT.get_or_init(|| std::env::var_os("CARGO").is_none_or(build)),
        "tidemark does not build"
    );
    Ok(Testbed::new(std::env::current_exe()?.with_file_name("../release/tidemark").canonicalize()?))
}

/// The rows of `measure`, or one that says why BMv2 or one of `programs` is not to be had.
fn on_bmv2(
    what: &str,
    programs: &[&str],
    measure: impl FnOnce() -> anyhow::Result<Vec<Row>>,
) -> anyhow::Result<Vec<Row>> {
    Place::Bmv2.lack(programs).map_or_else(measure, |lack| Ok(vec![Row::skipped(what, &lack)]))
}

fn median(mut values: Vec<f64>) -> f64 {
    values.sort_by(f64::total_cmp);
    values.get(values.len() / 2).copied().unwrap_or(f64::NAN)
}

fn sleep(seconds: f64) {
    std::thread::sleep(Duration::from_secs_f64(seconds));
}

fn endpoint(net: &Testbed) -> anyhow::Result<Endpoint> {
    Ok(Endpoint::from_shared(format!("unix:{}", net.path("net.sock").display()))?)
}

/// Sends each change as a request of its own, over `clients` connections at once. Returns whether
/// each was acknowledged.
fn request_each(net: &Testbed, clients: usize, changes: &[Kind]) -> anyhow::Result<Vec<bool>> {
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
    runtime.block_on(async {
        let mut tasks = Vec::new();
        for share in changes.chunks(changes.len().div_ceil(clients)).map(<[Kind]>::to_vec) {
            let mut client = ControlClient::new(endpoint(net)?.connect_lazy());
            tasks.push(tokio::spawn(async move {
                let mut acknowledged = Vec::new();
                for kind in share {
                    acknowledged.push(
                        client
                            .apply(ApplyRequest { changes: vec![Change { kind: Some(kind) }] })
                            .await
                            .is_ok(),
                    );
                }
                acknowledged
            }));
        }
        let mut acknowledged = Vec::new();
        for task in tasks {
            acknowledged.extend(task.await?);
        }
        Ok(acknowledged)
    })
}

/// A flow from sw1 to sw2.
fn plain_flow(name: String) -> AddFlow {
    AddFlow { name, path: vec!["sw1".into(), "sw2".into()], ..AddFlow::default() }
}
