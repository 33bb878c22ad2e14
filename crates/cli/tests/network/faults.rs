//! Parts that die, links that fail, and messages that are lost.

use std::collections::BTreeSet;
use std::process::Command;
use std::time::Duration;

use nix::sys::signal::Signal;
use serde_json::json;
use tidemark_testbed::{Place, Testbed, eventually, is_running, items, signal};

use crate::{THREE_NODE, on, testbed};

const TRIANGLE: &str = "defaults = {capacity = '4Mbps'}
    link = [{between = ['a', 'b']}, {between = ['a', 'c']}, {between = ['c', 'b']}]
    flow = [{name = 'free', from = 'a', to = 'b'}, {name = 'pinned', path = ['a', 'b']}, {name = 'side', path = ['c', 'b'], min = '3Mbps'}]";

/// The interfaces of the network that the process `pid` started.
pub fn interfaces_of(pid: u32) -> Vec<String> {
    let names = std::fs::read_dir("/sys/class/net")
        .into_iter()
        .flatten()
        .flatten()
        .map(|entry| entry.file_name().into_string().unwrap());
    names.filter(|name| name.starts_with(&format!("tm{:x}-", pid % 0x10_0000))).collect()
}

fn warns(net: &Testbed, warning: &str) {
    eventually(|| {
        Some(net.json("status")["warnings"].to_string())
            .filter(|all| !all.contains(warning))
            .map_or(Ok(()), Err)
    });
}

on!(a_restarted_controller_carries_on);
fn a_restarted_controller_carries_on(place: Place) {
    for protocol in ["gmm", "mr-asap", "b-neck"] {
        let (_turn, mut net) = testbed();
        net.up(place, &format!("peer-to-peer --protocol {protocol}"))
            .ok("flow add new --path sw1,sw2");
        net.reaches(&[4.0, 2.0, 2.0, 2.0]);
        eventually(|| {
            let is_unread =
                |flow: &serde_json::Value| protocol == "gmm" && flow["marks"][0].is_null();
            net.flows().into_iter().find(is_unread).map_or(Ok(()), |flow| Err(flow.to_string()))
        });
        net.kill("controller");
        net.reaches(&[4.0, 2.0, 2.0, 2.0]);
        if protocol == "gmm" {
            assert_eq!(
                net.json("status")["change_reports"],
                0,
                "the switches kept their pipeline and their marks"
            );
        }
        net.ok("flow rm s1");
        net.reaches(&[2.5, 3.75, 3.75]);
    }
}

on!(Bmv2 as bmv2: a_standby_takes_over);
fn a_standby_takes_over(place: Place) {
    let (_turn, mut net) = testbed();
    net.up(place, "peer-to-peer --standby").ok("flow rm s1");
    let (leader, standby, supervisor) =
        (net.pid("controller"), net.pid("standby"), net.supervisor.as_ref().unwrap().id());
    // Held still, the supervisor cannot start a third controller to race the standby.
    signal(supervisor, Signal::SIGSTOP);
    signal(leader, Signal::SIGKILL);
    eventually(|| {
        net.output("status").status.success().then_some(()).ok_or("nobody answers".into())
    });
    signal(supervisor, Signal::SIGCONT);
    assert_eq!(net.pid("controller"), standby);
    net.ok("flow add new --path sw1,sw2");
    net.reaches(&[2.5, 3.75, 3.75]);
}

on!(kills_lose_no_acknowledged_change);
fn kills_lose_no_acknowledged_change(place: Place) {
    let (_turn, mut net) = testbed();
    net.up(place, "peer-to-peer --scale 0.1");
    let (mut kept, mut gone) = (BTreeSet::new(), BTreeSet::new());
    for round in 0..10_u64 {
        let controller = net.pid("controller");
        let killer = std::thread::spawn(move || {
            std::thread::sleep(Duration::from_millis(round * 7 % 40));
            signal(controller, Signal::SIGKILL);
        });
        for name in (0..4).map(|n| format!("f{round}-{n}")) {
            if net.output(&format!("flow add {name} --path sw1,sw2")).status.success() {
                kept.insert(name);
            }
            let removed = kept
                .pop_first()
                .filter(|name| net.output(&format!("flow rm {name}")).status.success());
            gone.extend(removed);
            let name = format!("k{round}-{}", gone.len());
            kept.extend(
                net.output(&format!("flow add {name} --path sw1,sw2 --peak 1kbps"))
                    .status
                    .success()
                    .then_some(name),
            );
        }
        killer.join().unwrap();
        eventually(|| if is_running(controller) { Err("it lives".into()) } else { Ok(()) });
    }
    let listed: BTreeSet<String> =
        net.flows().iter().map(|flow| flow["name"].as_str().unwrap().to_owned()).collect();
    assert!(
        !kept.is_empty()
            && !gone.is_empty()
            && kept.is_subset(&listed)
            && gone.is_disjoint(&listed)
    );
    net.settles(0.001);
}

#[test]
fn a_state_folder_outlives_its_network() {
    let (_turn, mut net) = testbed();
    net.up(Place::Embedded, "peer-to-peer --state state").ok("flow rm s1");
    net.ok("flow add new --path sw1,sw2 --weight 2");
    net.ok("link set sw1 sw2 --capacity 8Mbps");
    net.down();
    assert!(net.refused("up three-node --state state").contains("other links or flows"));
    net.up(Place::Embedded, "peer-to-peer --state state").reaches(&[2.0, 2.0, 4.0]);
}

#[test]
fn state_of_format_1_opens() {
    let (_turn, mut net) = testbed();
    std::fs::create_dir(net.path("state")).unwrap();
    std::fs::write(net.path("state/controller.redb"), include_bytes!("state-format-1.redb"))
        .unwrap();
    net.write("triangle.toml", TRIANGLE);
    net.up(Place::Embedded, "triangle.toml --state state").reaches(&[2.0, 0.0, 3.0, 1.0]);
    let added = net.flow("added");
    assert_eq!(
        json!([added["min_bps"], added["peak_bps"], added["weight"], added["path"]]),
        json!([100_000, 1_000_000, 1.5, ["a", "c"]])
    );
}

#[test]
fn state_of_format_2_opens() {
    let (_turn, mut net) = testbed();
    std::fs::create_dir(net.path("state")).unwrap();
    std::fs::write(net.path("state/controller.redb"), include_bytes!("state-format-2.redb"))
        .unwrap();
    net.write("triangle.toml", TRIANGLE);
    net.up(Place::Embedded, "triangle.toml --state state").reaches(&[1.0, 0.0, 3.0, 0.5]);
    let added = net.flow("added");
    assert_eq!(json!([added["group"], added["lend"], added["weight"]]), json!(["shop", true, 1.5]));
}

on!(Bmv2 as bmv2, Mininet as mininet: a_restarted_switch_or_agent_is_brought_back);
fn a_restarted_switch_or_agent_is_brought_back(place: Place) {
    for protocol in ["gmm", "mr-asap", "b-neck"] {
        let (_turn, mut net) = testbed();
        net.up(place, &format!("three-node --protocol {protocol}")).reaches(&THREE_NODE);
        net.kill("sw2");
        net.ok("flow rm s3");
        net.reaches(&[5.0, 1.5, 5.0]);
        net.kill("s1-src");
        net.ok("flow set s1 --peak 3Mbps");
        net.reaches(&[3.0, 1.5, 7.0]);
    }
}

#[test]
fn a_silent_sources_share_is_reclaimed_and_given_back() {
    if Place::Bmv2.is_available(&[]) {
        let (_turn, mut net) = testbed();
        net.up(Place::Bmv2, "peer-to-peer").reaches(&[4.0, 2.5, 3.5]);
        let agent = net.pid("s3-src");
        signal(agent, Signal::SIGSTOP);
        net.reaches(&[7.5, 2.5, 0.5]);
        warns(&net, "s3 is silent");
        signal(agent, Signal::SIGCONT);
        net.reaches(&[4.0, 2.5, 3.5]);
    }
}

#[test]
fn a_source_that_hears_nothing_falls_back_to_its_minimum() {
    if Place::Bmv2.is_available(&[]) {
        let (_turn, mut net) = testbed();
        net.up(Place::Bmv2, "peer-to-peer").reaches(&[4.0, 2.5, 3.5]);
        signal(net.pid("s3-dst"), Signal::SIGSTOP);
        eventually(|| {
            Some(net.flow("s3"))
                .filter(|flow| flow["rate_bps"] != 500_000)
                .map_or(Ok(()), |flow| Err(flow.to_string()))
        });
    }
}

on!(when_a_link_fails_free_flows_move_and_pinned_ones_go_down);
fn when_a_link_fails_free_flows_move_and_pinned_ones_go_down(place: Place) {
    let (_turn, mut net) = testbed();
    net.write("triangle.toml", TRIANGLE);
    net.up(place, "triangle.toml").reaches(&[2.0, 2.0, 4.0]);
    // In Mininet nobody tells the controller: its probes must find out.
    let mut ends = interfaces_of(net.supervisor.as_ref().unwrap().id());
    ends.retain(|name| name.ends_with("-1-1") || name.ends_with("-2-1"));
    let set_link = |state: &str| {
        for end in &ends {
            let line = format!(
                "qdisc replace dev {end} root pfifo limit {}",
                if state == "up" { 1000 } else { 0 }
            );
            assert!(Command::new("tc").args(line.split(' ')).status().unwrap().success());
        }
        if ends.is_empty() {
            net.ok(&format!("link {state} a b"));
        }
    };
    set_link("down");
    net.reaches(&[1.0, 0.0, 3.0]);
    assert_eq!(
        (&net.flow("free")["path"], &net.flow("pinned")["state"]),
        (&json!(["a", "c", "b"]), &json!("down"))
    );
    warns(&net, "between a and b is down");
    set_link("up");
    net.reaches(&[2.0, 2.0, 4.0]);
}

on!(minimums_shrink_in_proportion_when_capacity_falls_below_them);
fn minimums_shrink_in_proportion_when_capacity_falls_below_them(place: Place) {
    let (_turn, mut net) = testbed();
    net.up(place, "peer-to-peer").ok("link set sw1 sw2 --capacity 2.75Mbps");
    net.reaches(&[2.0, 0.5, 0.25]);
    warns(&net, "shrunk to 50%");
    net.ok("link set sw1 sw2 --capacity 10Mbps");
    net.reaches(&[4.0, 2.5, 3.5]);
}

on!(gmm_converges_with_a_tenth_of_all_control_messages_lost);
fn gmm_converges_with_a_tenth_of_all_control_messages_lost(place: Place) {
    let (_turn, mut net) = testbed();
    net.write(
        "lossy.toml",
        &format!(
            "{}\n[tuning]\ncontrol_loss = 0.1\n",
            tidemark_topologies::named("chain").unwrap()
        ),
    );
    net.up(place, "lossy.toml").stays_fair(0.0001);
    net.ok("flow rm s2");
    net.stays_fair(0.0001);
}

on!(after_everything_is_killed_down_removes_its_leftovers_and_spares_a_neighbour);
fn after_everything_is_killed_down_removes_its_leftovers_and_spares_a_neighbour(place: Place) {
    let (_turn, mut net) = testbed();
    let mut neighbour = Testbed::new(env!("CARGO_BIN_EXE_tidemark"));
    neighbour.up(place, "peer-to-peer --scale 0.1");
    net.up(place, "peer-to-peer --scale 0.1").reaches(&[0.4, 0.25, 0.35]);
    // A program of the user's keeps its host's interface in being.
    let mut program = net
        .command("exec s1-src -- sleep 100")
        .stderr(std::process::Stdio::null())
        .spawn()
        .unwrap();
    let record: serde_json::Value =
        serde_json::from_slice(&std::fs::read(net.path("net.sock.d/network.json")).unwrap())
            .unwrap();
    let pids: Vec<u32> = items(&record, "processes")
        .iter()
        .map(|process| process["pid"].as_u64().unwrap() as u32)
        .collect();
    net.flows();
    pids.iter().for_each(|&pid| signal(pid, Signal::SIGSTOP));
    pids.iter().for_each(|&pid| signal(pid, Signal::SIGKILL));
    let mut supervisor = net.supervisor.take().unwrap();
    supervisor.wait().unwrap();

    net.ok("down");
    assert_eq!(interfaces_of(supervisor.id()), [""; 0]);
    assert!(!net.path("net.sock").exists() && !net.path("net.sock.d").exists());
    _ = program.kill();
    program.wait().unwrap();
    neighbour.ok("flow rm s1");
    neighbour.reaches(&[0.25, 0.5]);
    net.up(place, "peer-to-peer").reaches(&[4.0, 2.5, 3.5]);
}
