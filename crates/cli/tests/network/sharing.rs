//! Controllers that share a network through etcd.

use std::net::TcpStream;
use std::process::Command;

use nix::sys::signal::Signal;
use serde_json::{Value, json};
use tidemark_testbed::{Etcd, Place, Testbed, eventually, free_address, items, signal};

use crate::attached::{Parts, certificates, scenario, warnings_become};
use crate::{THREE_NODE, on, testbed};

const SOCKETS: [&str; 3] = Testbed::SOCKETS;

/// `None` if the test must be skipped.
fn etcd() -> Option<Etcd> {
    Place::Embedded.is_available(&["etcd"]).then(|| Etcd::start(1))
}

/// Waits until the controllers that answer own so many switches, the fewest first.
#[track_caller]
fn shares_become(net: &Testbed, wanted: &[usize]) {
    eventually(|| {
        let status = net.json("status");
        let shares = items(&status, "controllers").iter().map(|it| items(it, "switches").len());
        let mut shares = Vec::from_iter(shares);
        shares.sort_unstable();
        (shares == wanted).then_some(()).ok_or(status.to_string())
    });
}

/// For a request that may be made twice, should it meet a controller that is failing.
fn insist(net: &Testbed, line: &str) {
    eventually(|| {
        let output = net.output(line);
        output.status.success().then_some(()).ok_or(String::from_utf8_lossy(&output.stderr).into())
    });
}

on!(switches_move_away_from_a_controller_that_hangs_or_is_cut_off_and_back);
fn switches_move_away_from_a_controller_that_hangs_or_is_cut_off_and_back(place: Place) {
    let (_turn, mut net) = testbed();
    let Some(etcd) = etcd() else { return };
    net.up(place, &format!("three-node --controllers 3 --out out {}", etcd.option_by_relay()));
    net.reaches(&THREE_NODE);
    shares_become(&net, &[1, 1, 1]);
    let [first, second] = ["controller", "controller-2"].map(|name| net.pid(name));

    signal(first, Signal::SIGSTOP);
    insist(&net, "flow set s1 --peak 3Mbps");
    shares_become(&net, &[1, 2]);
    net.reaches(&[3.0, 1.5, 5.0, 7.0]);
    signal(first, Signal::SIGCONT);
    shares_become(&net, &[1, 1, 1]);

    etcd.cut_off(move |pid| pid == second);
    insist(&net, "link set sw1 sw2 --capacity 6.5Mbps");
    shares_become(&net, &[1, 2]);
    insist(&net, "flow set s4 --peak 6Mbps");
    net.reaches(&[2.5, 1.5, 2.5, 6.0]);
    etcd.cut_off(|_| false);
    shares_become(&net, &[1, 1, 1]);

    net.kill("controller-3");
    net.ok(&format!("flow rm s2 {}", etcd.option()));
    net.reaches(&[3.0, 3.5, 6.0]);
    warnings_become(&net, json!([]));
    net.down();
    let events = std::fs::read_to_string(net.path("out/events.csv")).unwrap();
    assert_eq!(events.lines().filter(|line| line.contains("s2")).count(), 2, "{events}");
}

#[test]
fn controllers_cannot_overbook_a_link_between_them() {
    let (_turn, mut net) = testbed();
    let Some(etcd) = etcd() else { return };
    net.up(Place::Embedded, &format!("three-node --controllers 3 {}", etcd.option()));
    let add = |n: usize| {
        let socket = SOCKETS[n % 3];
        net.output(&format!("flow add f{n} --path sw1,sw2 --min 2Mbps --controller unix:{socket}"))
    };
    let outputs = std::thread::scope(|scope| {
        let clients = Vec::from_iter((0..12).map(|n| scope.spawn(move || add(n))));
        Vec::from_iter(clients.into_iter().map(|client| client.join().unwrap()))
    });
    let refusals =
        outputs.iter().filter(|it| String::from_utf8_lossy(&it.stderr).contains("overbook"));
    assert_eq!((outputs.iter().filter(|it| it.status.success()).count(), refusals.count()), (3, 9));
    for socket in SOCKETS {
        let status = net.json(&format!("status --controller unix:{socket}"));
        assert_eq!(status["links"][0]["reserved_bps"], 9_500_000);
    }
    net.settles(0.001);
    assert!(
        net.refused(&format!("up three-node --socket other {}", etcd.option()))
            .contains("are using")
    );
}

on!(groups_work_across_controllers);
fn groups_work_across_controllers(place: Place) {
    let (_turn, mut net) = testbed();
    let Some(etcd) = etcd() else { return };
    net.up(place, &format!("three-tiers --controllers 3 {}", etcd.option()));
    net.reaches(&[3.75, 3.75, 1.5, 4.75, 2.5]);
    insist(&net, "group set web --peak 2Mbps");
    net.reaches(&[1.0, 1.0, 1.5, 7.5, 8.0]);
    net.kill("controller-2");
    insist(&net, "group set lab --peak 4Mbps");
    net.settles(0.001);
}

#[test]
fn while_etcd_is_away_rates_adapt_and_changes_are_refused() {
    let (_turn, mut net) = testbed();
    let Some(mut etcd) = etcd().filter(|_| Place::Mininet.is_available(&[])) else { return };
    net.up(Place::Mininet, &format!("three-node --controllers 2 {}", etcd.option()));
    net.reaches(&THREE_NODE);
    etcd.kill(0);
    eventually(|| {
        let said = String::from_utf8_lossy(&net.output("flow rm s2").stderr).into_owned();
        let is_clear = said.contains("etcd at 127.0.0.1") && said.contains("changed nothing");
        is_clear.then_some(()).ok_or(said)
    });
    let source = net.pid("s1-src");
    signal(source, Signal::SIGSTOP);
    net.reaches(&[2.0, 1.5, 5.0, 10.0]);
    signal(source, Signal::SIGCONT);
    net.reaches(&THREE_NODE);

    etcd.revive(0);
    insist(&net, "flow set s1 --peak 3Mbps");
    net.reaches(&[3.0, 1.5, 5.0, 7.0]);
}

/// Starts a controller whose switches never come, and returns its flows after `lines`.
fn flows_after(net: &Testbed, state: &str, lines: &[&str]) -> Vec<Value> {
    let mut parts = Parts::default();
    parts.start(&mut net.command(&format!("controller net.toml {state}")));
    insist(net, "status");
    lines.iter().for_each(|line| _ = net.ok(line));
    net.flows().iter().map(|flow| json!([flow["name"], flow["min_bps"], flow["group"]])).collect()
}

#[test]
fn a_state_goes_to_etcd_and_back_with_a_request_too_large_for_one_transaction() {
    let (_turn, net) = testbed();
    let Some(etcd) = etcd() else { return };
    let rows = (0..4000).map(|n| format!("{n:060},h1,h2,{n}bps\n").replace(",0bps", ",1bps"));
    net.write("many.csv", &format!("name,from,to,min\n{}", String::from_iter(rows)));
    net.write("net.toml", &scenario([&free_address(), &free_address()], ""));
    let lines =
        ["link set a b --capacity 1Gbps", "group add g", "flow add f --from h1 --to h2 --group g"];
    let few = flows_after(&net, "--state first", &lines);

    net.ok(&format!("state to-etcd first {}", etcd.option()));
    assert!(net.refused(&format!("state to-etcd first {}", etcd.option())).contains("already"));
    let many = flows_after(&net, &etcd.option(), &["flow add --file many.csv"]);
    assert_eq!((many.len(), &many[..1]), (4001, &few[..]));

    assert!(net.refused(&format!("state from-etcd first {}", etcd.option())).contains("already"));
    net.ok(&format!("state from-etcd second {}", etcd.option()));
    assert_eq!(flows_after(&net, "--state second", &[]), many);
}

#[test]
fn an_agents_certificate_speaks_for_its_own_host_and_changes_nothing() {
    let (_turn, net) = testbed();
    if !Place::Embedded.is_available(&["etcd", "openssl"]) {
        return;
    }
    let [operator, h1] = certificates(&net, "ours", [("boss", "operator.tidemark"), ("h1", "h1")]);
    net.write("net.toml", &scenario([&free_address(), &free_address()], ""));
    let ([etcd, peer, listen], mut parts) = ([(); 3].map(|()| free_address()), Parts::default());
    let options = format!(
        "--listen-client-urls https://{etcd} --advertise-client-urls https://{etcd}
         --listen-peer-urls http://{peer} --initial-advertise-peer-urls http://{peer}
         --initial-cluster default=http://{peer}
         --cert-file boss.pem --key-file boss.key --trusted-ca-file ours-ca.pem
         --client-cert-auth --client-cert-allowed-hostname operator.tidemark"
    );
    parts.start(Command::new("etcd").args(options.split_whitespace()).current_dir(net.path("")));
    eventually(|| TcpStream::connect(&etcd).map(drop).map_err(|error| error.to_string()));
    let line = format!("controller net.toml --listen {listen} --etcd {etcd} {operator}");
    parts.start(&mut net.command(&line));
    // A client that cannot use etcd would fall back on the socket.
    let remote = format!("--etcd {etcd} --socket none");
    insist(&net, &format!("flow add f --from h1 --to h2 {remote} {operator}"));

    let turned_away = net.output(&format!("flow ls {remote} {h1}"));
    assert!(String::from_utf8_lossy(&turned_away.stderr).contains("etcd at"), "{turned_away:?}");
    let said = net.refused(&format!("flow rm f --controller {listen} {h1}"));
    assert!(said.contains("DNS:operator.tidemark"), "{said}");
    let impostor = net.output(&format!("agent h2 --controller {listen} {h1}"));
    assert!(String::from_utf8_lossy(&impostor.stderr).contains("does not name host h2"));
    assert_eq!(net.flows().len(), 1);
}
