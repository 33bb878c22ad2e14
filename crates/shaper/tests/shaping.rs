//! Each test moves its thread into a network namespace of its own, which ends with it.

#![cfg(target_os = "linux")]

use std::io::{BufRead, BufReader};
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, UdpSocket};
use std::process::{Child, Command, Stdio};
use std::thread::sleep;
use std::time::{Duration, Instant};

use nix::sched::{CloneFlags, unshare};
use tidemark_model::{Rate, Selection, Traffic};
use tidemark_shaper::{Error, MAX_FLOWS, Shaper, interface_with};

const HERE: Ipv4Addr = Ipv4Addr::LOCALHOST;
const MBPS: u64 = 1_000_000;

/// Leaves the thread with nothing but a loopback interface that has Ethernet's MTU.
fn isolated(tools: &[&str]) -> bool {
    let absent = |tool: &&&str| Command::new(tool).arg("-h").output().is_err();
    let lacking = match ["ip", "tc"].iter().chain(tools).find(absent) {
        Some(tool) => tool,
        None if unshare(CloneFlags::CLONE_NEWNET).is_err() => "root",
        None => return run("ip link set lo up mtu 1500").is_empty(),
    };
    tidemark_skip::skip(format!("needs {lacking}"));
    false
}

fn command(line: &str) -> Command {
    let mut words = line.split(' ');
    let mut command = Command::new(words.next().unwrap());
    command.args(words);
    command
}

fn run(line: &str) -> String {
    let output = command(line).output().unwrap();
    assert!(output.status.success(), "{line}: {}", String::from_utf8_lossy(&output.stderr));
    String::from_utf8(output.stdout).unwrap()
}

struct Running(Child);

impl Drop for Running {
    fn drop(&mut self) {
        _ = self.0.kill();
        _ = self.0.wait();
    }
}

fn port(text: &str) -> Selection {
    let here = [HERE.into(), Ipv6Addr::LOCALHOST.into()];
    text.parse::<Traffic>().unwrap().filter().unwrap().between(&here, &here).unwrap()
}

/// Sends frames of 1,000 bytes.
fn send(count: usize, to: (Ipv4Addr, u16)) {
    let socket = UdpSocket::bind((HERE, 0)).unwrap();
    (0..count).for_each(|_| _ = socket.send_to(&[0; 1000 - 42], to).unwrap());
}

#[test]
fn tcp_gets_its_rate_and_follows_a_change() {
    if !isolated(&["iperf3"]) {
        return;
    }
    let mut shaper = Shaper::new("lo").unwrap();
    shaper.add(1, port("tcp:5201"), 0, Rate::from_bps(4 * MBPS)).unwrap();
    let server = command("iperf3 -s -1 -B 127.0.0.1 --forceflush").stdout(Stdio::piped()).spawn();
    let mut server = Running(server.unwrap());
    let mut said = BufReader::new(server.0.stdout.take().unwrap()).lines();
    said.find(|line| line.as_ref().unwrap().contains("listening")).unwrap().unwrap();
    let _client =
        Running(command("iperf3 -c 127.0.0.1 -t 60").stdout(Stdio::null()).spawn().unwrap());
    said.find(|line| line.as_ref().unwrap().contains("connected")).unwrap().unwrap();

    for bps in [4 * MBPS, 40 * MBPS, 2 * MBPS] {
        shaper.set_rate(1, Rate::from_bps(bps)).unwrap();
        sleep(Duration::from_millis(300));
        // A busy machine can starve the sender for a while, but can never make it too fast.
        let reached = (0..10).any(|_| {
            let (start, before) = (Instant::now(), shaper.usage(1).unwrap());
            sleep(Duration::from_secs(1));
            let after = shaper.usage(1).unwrap();
            let sent = (after.sent_bytes - before.sent_bytes) as f64 * 8.0;
            let share = sent / start.elapsed().as_secs_f64() / bps as f64;
            println!("{share:.4} of {bps} bit/s");
            assert!(share < 1.02, "{share} of {bps} bit/s");
            share > 0.98
        });
        assert!(reached, "TCP never reached {bps} bit/s");
    }
}

#[test]
fn only_matching_traffic_waits_and_a_stopped_flow_restarts_at_once() {
    if !isolated(&[]) {
        return;
    }
    let mut shaper = Shaper::new(&interface_with(HERE).unwrap()).unwrap();
    shaper.add(1, port("udp:9000"), 0, Rate::ZERO).unwrap();
    shaper.add(2, port("tcp:9001"), 0, Rate::ZERO).unwrap();
    send(50, (HERE, 9000));
    let held = shaper.usage(1).unwrap();
    assert!(held.sent_bytes <= 6000 && held.backlog_bytes == 12_000, "{held:?}");
    assert_eq!(held.dropped_packets, 50 - 12 - held.sent_bytes / 1000);

    for other in [(HERE, 9001), (Ipv4Addr::new(127, 0, 0, 2), 9000)] {
        let receiver = UdpSocket::bind(other).unwrap();
        receiver.set_read_timeout(Some(Duration::from_secs(10))).unwrap();
        send(20, other);
        (0..20).for_each(|_| _ = receiver.recv(&mut [0; 1000]).unwrap());
    }
    assert_eq!(shaper.usage(2).unwrap().sent_bytes, 0);

    shaper.set_rate(1, Rate::from_bps(100 * MBPS)).unwrap();
    send(10, (HERE, 9000));
    assert_eq!(shaper.usage(1).unwrap().sent_bytes, held.sent_bytes + 10_000);
}

#[test]
fn refusals_name_their_cause_and_nothing_is_left_behind() {
    if !isolated(&[]) {
        return;
    }
    let before = run("tc qdisc show");
    assert!(matches!(Shaper::new("absent0"), Err(Error::NoInterface(_))));
    assert!(matches!(interface_with(Ipv4Addr::new(10, 0, 0, 1)), Err(Error::NoAddress(_))));
    let mut shaper = Shaper::new("lo").unwrap();
    assert!(matches!(Shaper::new("lo"), Err(Error::InUse(_))));

    let mut add =
        |id: u16, to: u16| shaper.add(id.into(), port(&format!("tcp:{to}")), 0, Rate::MAX);
    (1..=MAX_FLOWS).for_each(|id| add(id, id).unwrap());
    assert!(matches!(add(1, 5000), Err(Error::FlowExists(1))));
    assert!(matches!(add(5000, 5000), Err(Error::TooManyFlows)));
    shaper.remove(1).unwrap();
    assert!(matches!(shaper.usage(1), Err(Error::NoFlow(1))));
    let left = run("tc class show dev lo") + &run("tc filter show dev lo");
    assert!(!left.contains("7470:1 ") && left.contains("7470:2 "));
    assert_eq!(left.matches("bytecode").count(), MAX_FLOWS.into(), "one is for exempt packets");

    drop(shaper);
    assert_eq!(run("tc qdisc show"), before);
}

#[test]
fn a_dead_agents_leftovers_are_taken_over_but_a_users_qdisc_is_not() {
    if !isolated(&[]) {
        return;
    }
    run("tc qdisc add dev lo root handle 7470: htb");
    run("tc class add dev lo parent 7470: classid 7470:1 htb rate 1mbit");
    let shaper = Shaper::new("lo").unwrap();
    assert_eq!(run("tc class show dev lo"), "");

    run("tc qdisc replace dev lo root handle 1: htb");
    let users = run("tc qdisc show");
    drop(shaper);
    let refusal = Shaper::new("lo").err().unwrap().to_string();
    assert!(refusal.contains("(htb) that Tidemark did not add"), "{refusal}");
    assert_eq!(run("tc qdisc show"), users);
}

#[test]
fn each_fragment_goes_with_its_datagram() {
    if !isolated(&[]) {
        return;
    }
    let mut shaper = Shaper::new("lo").unwrap();
    for (id, filter, rank) in [(1, "udp:9001", 0), (2, "udp:9002", 0), (3, "udp", 1)] {
        shaper.add(id, port(filter), rank, Rate::MAX).unwrap();
    }
    for address in [IpAddr::from(HERE), Ipv6Addr::LOCALHOST.into()] {
        let socket = UdpSocket::bind((address, 0)).unwrap();
        for id in 1..=3 {
            socket.send_to(&[0; 8000], (address, 9000 + id as u16)).unwrap();
            let news: Vec<_> =
                shaper.look().into_iter().map(|(id, usage)| (id, usage.unwrap())).collect();
            let wanted = if address.is_ipv4() { 8008 + 6 * 34 } else { 2 * 8008 + 6 * (34 + 62) };
            assert!(
                matches!(news[..], [(flow, usage)] if (flow, usage.sent_bytes) == (id, wanted)),
                "{news:?}"
            );
        }
    }
}

#[test]
fn shaping_comes_back_after_somebody_has_removed_it() {
    if !isolated(&[]) {
        return;
    }
    let mut shaper = Shaper::new("lo").unwrap();
    for id in [1, 2] {
        shaper.add(id, port(&format!("udp:{id}")), 0, Rate::MAX).unwrap();
    }
    let mut sent = 0;
    let mut still_shapes = |shaper: &mut Shaper| {
        assert!(shaper.look().iter().all(|(_, usage)| usage.is_ok()));
        sent += 1000;
        for id in [1, 2] {
            send(1, (HERE, id as u16));
            assert_eq!(shaper.usage(id).unwrap().sent_bytes, sent);
        }
    };
    for damage in ["tc class del dev lo classid 7470:2", "tc qdisc del dev lo root"] {
        run(damage);
        still_shapes(&mut shaper);
    }

    run("tc qdisc replace dev lo root handle 9: htb");
    assert!(matches!(shaper.set_rate(1, Rate::MAX), Err(Error::ForeignQdisc { .. })));
    run("tc qdisc del dev lo root");
    shaper.set_rate(1, Rate::MAX).unwrap();
    still_shapes(&mut shaper);
}

/// Each turn stops the flow, wakes it, and changes its rate a hundred times.
fn survives(turns: u64) {
    let mut shaper = Shaper::new("lo").unwrap();
    shaper.add(1, port("udp:9000"), 0, Rate::MAX).unwrap();
    let objects = || (run("tc filter show dev lo"), run("tc qdisc show dev lo").lines().count());
    let before = objects();
    for turn in 1..=turns {
        for mbps in 0..=100 {
            shaper.set_rate(1, Rate::from_bps(mbps * MBPS)).unwrap();
        }
        send(1, (HERE, 9000));
        assert_eq!(shaper.usage(1).unwrap().sent_bytes, turn * 1000);
    }
    assert_eq!(objects(), before);
}

#[test]
fn rate_changes_and_idle_turns_use_nothing_up() {
    if isolated(&[]) {
        survives(100);
    }
}

#[test]
#[ignore = "takes about a minute"]
fn a_million_rate_changes_and_10_000_idle_turns_use_nothing_up() {
    if isolated(&[]) {
        survives(10_000);
    }
}
