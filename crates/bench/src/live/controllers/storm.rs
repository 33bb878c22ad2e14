//! Many faults, under clients that never stop.
//!
//! Each client has one flow, and each of its requests replaces that with the next. If a change that
//! was acknowledged is ever lost, the flow that the client's next request removes is not there.

use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use rand::{RngExt, SeedableRng};
use rand_pcg::Pcg64Mcg;
use tidemark_proto::control::v1::change::Kind;
use tidemark_proto::control::v1::control_client::ControlClient;
use tidemark_proto::control::v1::{AddFlow, ApplyRequest, Change, GetStatusRequest};
use tidemark_testbed::{Etcd, Place};
use tokio::time::timeout;
use tonic::Code;
use tonic::transport::Endpoint;

use super::faults::{FAULTS, all_own_switches};
use crate::Row;
use crate::live::{plain_flow, sleep, testbed};

const CLIENTS: u64 = 16;
const ROUNDS: usize = 100;
/// A client that waits longer tries another controller.
const PATIENCE: Duration = Duration::from_secs(1);
const PAUSE: Duration = Duration::from_millis(20);

#[derive(Default)]
struct Tally {
    /// The number of the client's flow.
    acknowledged: u64,
    /// The next request may have taken effect.
    is_unsure: bool,
    full: u64,
    overbooked: u64,
}

/// The minimums that clients ask for add up to a third more than the link has.
async fn keep_asking(client: u64, mut controllers: Vec<Endpoint>, over: &AtomicBool) -> Tally {
    let (mut tally, mut rng) = (Tally::default(), Pcg64Mcg::seed_from_u64(client));
    while !over.load(Ordering::Relaxed) {
        tokio::time::sleep(PAUSE).await;
        controllers.rotate_left(rng.random_range(0..3));
        let Ok((channel, _)) = tidemark_rpc::choose(&controllers).await else { continue };
        let [old, new] = [0, 1].map(|step| format!("c{client}-{}", tally.acknowledged + step));
        let add = AddFlow { min_bps: rng.random_range(0..1_100_000), ..plain_flow(new.clone()) };
        let changes =
            [Kind::AddFlow(add), Kind::RemoveFlow(old)].map(|it| Change { kind: Some(it) });
        let mut control = ControlClient::new(channel);
        match timeout(PATIENCE, control.apply(ApplyRequest { changes: changes.into() })).await {
            Ok(Ok(_)) => (tally.acknowledged, tally.is_unsure) = (tally.acknowledged + 1, false),
            Ok(Err(status)) if status.code() == Code::FailedPrecondition => {
                // An earlier try, which had no answer, has been made after all.
                if tally.is_unsure && status.message().contains("already") {
                    (tally.acknowledged, tally.is_unsure) = (tally.acknowledged + 1, false);
                }
                tally.full += u64::from(status.message().contains("overbook"));
            }
            _ => tally.is_unsure = true,
        }
        if client == 0
            && let Ok(Ok(status)) = timeout(PATIENCE, control.get_status(GetStatusRequest {})).await
        {
            let links = status.into_inner().links;
            tally.overbooked += u64::from(links.iter().any(|it| it.reserved_bps > it.capacity_bps));
        }
    }
    tally
}

pub fn measure() -> anyhow::Result<Row> {
    let (mut etcd, mut net) = (Etcd::start(3), testbed()?);
    net.up(Place::Embedded, &format!("three-node --controllers 3 {}", etcd.option_by_relay()));
    (0..CLIENTS).for_each(|client| _ = net.ok(&format!("flow add c{client}-0 --path sw1,sw2")));
    let sockets = tidemark_testbed::Testbed::SOCKETS;
    let endpoint = |name| Endpoint::from_shared(format!("unix:{}", net.path(name).display()));
    let controllers = sockets.map(endpoint).into_iter().collect::<Result<Vec<_>, _>>()?;
    let (runtime, over) =
        (tokio::runtime::Builder::new_multi_thread().enable_all().build()?, AtomicBool::new(false));
    let tallies = std::thread::scope(|scope| {
        let (runtime, controllers, over) = (&runtime, &controllers, &over);
        let start =
            |n| scope.spawn(move || runtime.block_on(keep_asking(n, controllers.clone(), over)));
        let (clients, mut rng) =
            (Vec::from_iter((0..CLIENTS).map(start)), Pcg64Mcg::seed_from_u64(0));
        let faults = std::panic::catch_unwind(std::panic::AssertUnwindSafe(|| {
            for (round, (fault, _)) in (0..ROUNDS).zip(FAULTS.into_iter().cycle()) {
                if round == ROUNDS / 2 {
                    etcd.kill(0);
                }
                // A third of them outlast the lease.
                let seconds = [0.2, 0.8, 3.0][rng.random_range(0..3)];
                fault.strike(&net, &etcd, rng.random_range(0..3), || sleep(seconds));
                all_own_switches(&net);
            }
        }));
        over.store(true, Ordering::Relaxed);
        faults.map(|()| Vec::from_iter(clients.into_iter().flat_map(|client| client.join())))
    });
    let tallies = tallies.map_err(|_| anyhow::anyhow!("the controllers did not recover"))?;
    sleep(3.0);
    net.settles(0.001);
    let names = Vec::from_iter(net.flows().into_iter().map(|flow| flow["name"].clone()));
    let is_kept = |(client, tally): &(u64, &Tally)| {
        let last = tally.acknowledged + u64::from(tally.is_unsure);
        (tally.acknowledged..=last).any(|n| names.contains(&format!("c{client}-{n}").into()))
    };
    let lost = CLIENTS as usize - (0..).zip(&tallies).filter(is_kept).count();
    let sum = |part: fn(&Tally) -> u64| tallies.iter().map(part).sum::<u64>();
    let (made, full, overbooked) =
        (sum(|it| it.acknowledged), sum(|it| it.full), sum(|it| it.overbooked));
    Ok(Row::judged(
        format!(
            "Embedded: {ROUNDS} faults of three controllers, and the loss of one etcd member of three"
        ),
        format!(
            "{made} changes made and {full} refused for a full link; {lost} of {CLIENTS} clients lost \
             one; a link was overbooked {overbooked} times"
        ),
        "none lost, none overbooked",
        lost == 0 && overbooked == 0 && names.len() == CLIENTS as usize + 4,
    ))
}
