//! From a scenario to its fair rates, and to a capture.

use std::process::Stdio;

use nix::sys::signal::Signal;
use serde_json::{Value, json};
use tidemark_testbed::{Agreement, Place, error, eventually, is_running, items, signal};

use crate::{THREE_NODE, on, testbed};

/// The expected rates at the end of a bundled scenario, in Mbit/s, in the order of `flows`.
fn expected(scenario: &str, flows: &[Value]) -> Vec<f64> {
    let all: Value = serde_json::from_str(tidemark_topologies::EXPECTED_RATES).unwrap();
    flows
        .iter()
        .map(|flow| all[scenario]["end"][flow["name"].as_str().unwrap()].as_f64().unwrap() / 1e6)
        .collect()
}

/// Corollary 2 of Hou, Panwar and Tzeng. With ties, a flow has several bottleneck links.
fn check_marks(flow: &Value, solved: &Value) -> Result<(), String> {
    let (path, rate) = (items(flow, "path"), flow["fair_bps"].as_f64().unwrap());
    for (ends, mark) in path.windows(2).zip(items(flow, "marks")) {
        let link = items(solved, "links")
            .iter()
            .find(|link| link["from"] == ends[0] && link["to"] == ends[1])
            .unwrap();
        let share =
            link["level_bps"].as_f64().map(|level| level * flow["weight"].as_f64().unwrap());
        let is_bottleneck = share.is_some_and(|share| share <= rate + 1.0);
        if *mark != json!(!is_bottleneck) {
            return Err(format!("at {} -> {}: {flow}", ends[0], ends[1]));
        }
    }
    Ok(())
}

on!(gmm_cases_settle_with_the_papers_marks_and_then_stay_quiet);
fn gmm_cases_settle_with_the_papers_marks_and_then_stay_quiet(place: Place) {
    for scenario in ["peer-to-peer", "three-node", "chain", "mesh", "unmarking-cycle", "weights"] {
        let (_turn, mut net) = testbed();
        net.up(place, scenario);
        net.reaches(&expected(scenario, &net.flows()));
        let solved = net.json(&format!("solve {scenario}"));
        eventually(|| net.flows().iter().try_for_each(|flow| check_marks(flow, &solved)));
        eventually(|| {
            let before = net.json("status")["change_reports"].clone();
            std::thread::sleep(std::time::Duration::from_millis(300));
            (net.json("status")["change_reports"] == before)
                .then_some(())
                .ok_or(format!("{scenario} keeps reporting"))
        });
        net.down();
    }
}

on!(every_protocol_stays_within_its_tolerance_and_delivers);
fn every_protocol_stays_within_its_tolerance_and_delivers(place: Place) {
    for (protocol, tolerance) in [("mr-asap", 0.0001), ("b-neck", 0.0001), ("stochastic", 0.05)] {
        stays_and_delivers(place, protocol, tolerance);
    }
    if place == Place::Bmv2 {
        // It measures what hosts send, so a starved BMv2 keeps it from staying. See the next test.
        let (_turn, mut net) = testbed();
        net.up(place, "weights --scale 0.25 --protocol aggregate").settles(0.05);
    } else {
        stays_and_delivers(place, "aggregate", 0.01);
    }
}

#[test]
#[ignore = "aggregate on BMv2 needs a machine with CPU to spare"]
fn aggregate_stays_within_its_tolerance_on_bmv2() {
    if Place::Bmv2.is_available(&[]) {
        stays_and_delivers(Place::Bmv2, "aggregate", 0.01);
    }
}

fn stays_and_delivers(place: Place, protocol: &str, tolerance: f64) {
    println!("{protocol}");
    let (_turn, mut net) = testbed();
    net.up(place, &format!("weights --scale 0.25 --protocol {protocol}")).stays_fair(tolerance);
    net.delivers(tolerance + 0.05);
}

on!(Embedded as embedded, Bmv2 as bmv2, Mininet as mininet, Kernel as kernel: a_run_leaves_captures_that_show_the_same_rates);
fn a_run_leaves_captures_that_show_the_same_rates(place: Place) {
    let (_turn, net) = testbed();
    // A busy machine can spoil any one run, but no number of runs helps a wrong figure. Later tries
    // go in slow motion, which needs less CPU and makes a stall a smaller part of the run.
    let mut stretches = [1.0, 4.0].into_iter().chain([8.0, 4.0].into_iter().cycle());
    eventually(|| {
        let stretch = stretches.next().unwrap();
        let scale = 0.5 / stretch;
        let json = |line: &str| {
            let output = net.output(&format!("{line} --json"));
            serde_json::from_slice::<Value>(&output.stdout).map_err(|_| format!("{output:?}"))
        };
        let options = format!("--scale {scale} --stretch {stretch} {}", place.args().join(" "));
        let result = json(&format!("run three-node --out out {options}"))?;
        let analysis = json("analyze out")?;
        let switch = match place {
            Place::Bmv2 => "bmv2",
            Place::Kernel => "kernel",
            _ => "embedded",
        };
        assert_eq!(result["switch"], switch);
        assert_eq!(items(&result, "flows").len(), THREE_NODE.len());
        for (flow, mbps) in items(&result, "flows").iter().zip(THREE_NODE) {
            let seen = items(&analysis, "flows").iter().find(|seen| seen["name"] == flow["name"]);
            for figures in [flow, seen.unwrap_or(&Value::Null)] {
                let off = |key| error(figures, key, mbps * scale * 1e6);
                if off("rate_bps") > 0.0001 || off("delivered_bps") > 0.05 {
                    return Err(figures.to_string());
                }
            }
        }
        assert_eq!(result["shortfall"], Value::Null);
        let agreement = Agreement::new(&result, &analysis);
        agreement.holds().then_some(()).ok_or(format!("{agreement:?}"))
    });
    assert!(net.path("out/report.html").exists() && !net.path("net.sock").exists());
}

#[test]
fn tshark_finds_every_checksum_of_bmv2s_rm_packets_good() {
    if Place::Bmv2.is_available(&["tshark"]) {
        let (_turn, net) = testbed();
        net.output("run three-node --on mininet --out out");
        let checks = "-r out/s1-src.pcap -o ip.check_checksum:TRUE -o udp.check_checksum:TRUE -Y udp.port==7470 -T fields -e ip.checksum.status -e udp.checksum.status";
        let output = std::process::Command::new("tshark")
            .args(checks.split(' '))
            .current_dir(net.path(""))
            .output()
            .unwrap();
        let text = String::from_utf8(output.stdout).unwrap();
        // 1 is good. 3 is a UDP checksum that came out as zero, which means that there is none.
        assert!(
            text.lines().count() > 10 && text.lines().all(|line| ["1\t1", "1\t3"].contains(&line)),
            "{text}"
        );
    }
}

#[test]
fn a_simulation_gives_the_same_bytes_for_the_same_seed() {
    let (_turn, net) = testbed();
    let [first, second] = ["a", "b"].map(|out| {
        net.ok(&format!("run three-node --on sim --seed 7 --out {out}"));
        ["hosts.pcap", "run.json"].map(|file| std::fs::read(net.path(out).join(file)).unwrap())
    });
    assert!(first == second && first[0].len() > 1000);
}

#[test]
fn a_run_that_does_not_converge_ends_with_status_1() {
    let (_turn, net) = testbed();
    let output = net.output("run mesh --on sim --duration 2ms --json");
    assert_eq!(output.status.code(), Some(1));
    assert_eq!(serde_json::from_slice::<Value>(&output.stdout).unwrap()["converged"], false);
}

on!(ctrl_c_takes_everything_down);
fn ctrl_c_takes_everything_down(place: Place) {
    let (_turn, net) = testbed();
    let mut run = net
        .command("run three-node --duration 100s")
        .args(place.args())
        .stderr(Stdio::null())
        .spawn()
        .unwrap();
    eventually(|| net.output("status").status.success().then_some(()).ok_or("it is not up".into()));
    net.reaches(&THREE_NODE);
    let status = net.json("status");
    signal(run.id(), Signal::SIGINT);
    assert_eq!(run.wait().unwrap().code(), Some(1));
    assert!(
        !items(&status, "processes")
            .iter()
            .any(|process| is_running(process["pid"].as_u64().unwrap() as u32))
    );
    assert_eq!(crate::faults::interfaces_of(run.id()), [""; 0]);
    assert!(!net.path("net.sock.d").exists());
}

#[test]
fn what_cannot_work_is_refused_by_name() {
    let (_turn, net) = testbed();
    net.write("app.toml", "link = [{between = ['a', 'b'], capacity = '1Mbps'}]\nflow = [{name = 'f', path = ['a', 'b'], match = 'tcp:80'}]");
    for (line, names) in [
        ("run three-node --protocol rcp", "rcp"),
        ("run three-node --switch bmv2", "--on mininet"),
        ("run three-node --on sim --p4 x.p4", "--p4"),
        ("run three-node --p4 missing.json", "missing.json"),
        ("run three-node --p4 b-neck.p4", "--protocol b-neck"),
        ("run app.toml", "`match`"),
        ("up three-node --on sim", "run --on sim"),
    ] {
        assert!(net.refused(line).contains(names), "{line}");
    }
}

#[test]
fn without_mininet_and_bmv2_the_message_says_how_to_get_them() {
    let (_turn, net) = testbed();
    let output = net.command("run three-node --on mininet").env("PATH", "").output().unwrap();
    let message = String::from_utf8(output.stderr).unwrap();
    assert!(
        message.contains("apt install mininet") && message.contains("p4lang/behavioral-model"),
        "{message}"
    );
    let doctor: Value = serde_json::from_slice(
        &net.command("doctor --json").env("PATH", "").output().unwrap().stdout,
    )
    .unwrap();
    // That one needs no other program, so it depends on the machine.
    let ways = items(&doctor, "ways").iter().filter(|way| way["name"] != "switch --kernel");
    let working: Vec<_> = ways.filter(|way| way["works"] == true).map(|way| &way["name"]).collect();
    assert_eq!(working, ["--on embedded", "--on sim"]);
}

#[test]
fn an_edit_to_the_compiled_p4_changes_the_rates() {
    let (_turn, mut net) = testbed();
    // Shifting weight × φ by 33 bits rather than 32 halves every share.
    let pipeline = tidemark_p4::bundled("gmm").unwrap();
    let mut program: Value = serde_json::from_str(&pipeline.json).unwrap();
    assert!(halve_shares(&mut program) > 0);
    net.write("mine.json", &program.to_string())
        .write("mine.p4info.txtpb", include_str!("../../../../p4/compiled/gmm.p4info.txtpb"));
    net.write("one.toml", "link = [{between = ['a', 'b'], capacity = '2Mbps'}]\nflow = [{name = 'f', path = ['a', 'b']}]");
    net.up(Place::Embedded, "one.toml --p4 mine.json").reaches(&[1.0]);
}

fn halve_shares(node: &mut Value) -> usize {
    if node["op"] == ">>" && node["right"]["value"] == "0x20" {
        node["right"]["value"] = json!("0x21");
        return 1;
    }
    match node {
        Value::Array(items) => items.iter_mut().map(halve_shares).sum(),
        Value::Object(fields) => fields.values_mut().map(halve_shares).sum(),
        _ => 0,
    }
}
