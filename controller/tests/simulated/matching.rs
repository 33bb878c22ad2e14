//! Which flow gets a packet: by the rules, by the compiled P4, and by the kernel's shaper.
//!
//! Each flow has a path of its own, so the port by which a packet leaves the first switch tells its
//! flow.

use std::net::IpAddr;
use std::os::fd::{AsRawFd, OwnedFd};

use nix::sys::socket::{self, AddressFamily, MsgFlags, SockFlag, SockType};
use rand::seq::IndexedRandom;
use rand::{RngExt, SeedableRng};
use rand_pcg::Pcg64Mcg;
use tidemark_core::{Claim, HostId};
use tidemark_model::{Change, FlowSpec, Rate, Rule, SwitchId};
use tidemark_shaper::Shaper;
use tidemark_testbed::Namespace;

use crate::agent::Role;
use crate::ms;
use crate::packets::{Datagram, ICMPV6, TCP, UDP, dscp_of, has_valid_checksum};
use crate::world::World;

const PATHS: usize = 6;
const HERE: HostId = HostId(0);
const THERE: HostId = HostId(1);
const DSCP_FLOW: u8 = 32;
const DSCP_ACK: u8 = 16;

const CONDITIONS: [&str; 20] = [
    "all",
    "ip",
    "ip6",
    "tcp",
    "udp",
    "icmp or icmp6",
    "proto 47",
    "port 255",
    "tcp src port 256",
    "udp dst port 6000",
    "dst portrange 0-255",
    "portrange 256-6000",
    "dst portrange 6000-65535",
    "src net 10.1.0.0/17",
    "dst net 10.2.128.0/17",
    "host 10.2.0.7",
    "dst net fd02::/65",
    "src host fd01::7",
    "dst net fd02::/127",
    "src net 8.0.0.0/6",
];
/// Those of `here` and behind it, and those of `there`, a third host and nobody.
const SOURCES: [&[&str]; 2] =
    [&["10.0.0.1", "10.1.0.7", "10.1.128.0"], &["fd00::1", "fd01::7", "fd01::8"]];
const DESTINATIONS: [&[&str]; 2] = [
    &["10.0.0.2", "10.2.0.7", "10.2.128.0", "10.2.255.255", "10.2.9.9", "10.3.0.0"],
    &["fd00::2", "fd02::1", "fd02::2", "fd02::8000:0:0:0", "fd02:0:0:1::"],
];
const PORTS: [u16; 8] = [1, 255, 256, 6000, 6001, 7470, 7471, 65535];

/// `a` and `b` are joined directly, and by way of each of `m0`, `m1` and so on.
fn world() -> World {
    let detour = |n| format!("{{between = ['a', 'm{n}']}}, {{between = ['m{n}', 'b']}},");
    let scenario = format!(
        "defaults = {{capacity = '1Gbps'}}
         link = [{} {{between = ['a', 'b']}}]
         host = [{{name = 'here', switch = 'a', subnets = ['10.1.0.0/16', 'fd01::/64']}},
                 {{name = 'there', switch = 'b', subnets = ['10.2.0.0/16', 'fd02::/64']}},
                 {{name = 'third', switch = 'b', subnets = ['10.2.8.0/21']}}]",
        (0..PATHS).map(detour).collect::<String>()
    );
    let mut world = World::new(&scenario, 1);
    world.start_controller();
    world.run_for(ms(150));
    world
}

fn add(path: usize, filter: &str) -> Option<Change> {
    Some(Change::Add(FlowSpec {
        name: path.to_string(),
        from: Some("here".into()),
        to: Some("there".into()),
        path: vec!["a".into(), format!("m{path}"), "b".into()],
        traffic: filter.parse().ok()?,
        ..FlowSpec::default()
    }))
}

/// Each flow's path, and what its source's agent has been told.
fn claims(world: &World) -> Vec<(usize, Claim)> {
    let ends = world.agents[HERE.index()].flows.values();
    let ends =
        ends.filter(|end| world.disk.flows.values().any(|it| it.id == Some(end.order.flow.0)));
    ends.map(|end| (end.order.name.parse().unwrap(), end.order.claim.clone().unwrap())).collect()
}

/// What the switch at `host` sends on of a frame from it: the next switch's name, and the frame.
fn forward(world: &mut World, host: HostId, frame: &[u8]) -> Option<(String, Vec<u8>)> {
    let (layout, topology) = (&world.options.layout, &world.setup.topology);
    let SwitchId(index) = layout.host(host).switch;
    let device = world.switches[index as usize].device.as_mut().unwrap();
    let (port, frame) = device.process(layout.host(host).port, frame, world.now).pop()?;
    let link = topology.outgoing(SwitchId(index)).iter().find(|&&link| layout.port(link) == port);
    Some((topology.ends(*link?)[1].to_owned(), frame))
}

fn random_datagram(rng: &mut Pcg64Mcg) -> Datagram {
    let version = usize::from(rng.random::<bool>());
    let [source, destination]: [IpAddr; 2] =
        [SOURCES, DESTINATIONS].map(|all| all[version].choose(rng).unwrap().parse().unwrap());
    let protocol = *[TCP, TCP, UDP, UDP, UDP, 1, 47, ICMPV6, 60].choose(rng).unwrap();
    // In ICMPv6 this is the type: an echo, or neighbor discovery.
    let kind = *[128 << 8, 135 << 8, 136 << 8].choose(rng).unwrap();
    let mut ports = [(); 2].map(|()| *PORTS.choose(rng).unwrap());
    ports[0] = if protocol == ICMPV6 { kind } else { ports[0] };
    Datagram {
        source,
        destination,
        protocol,
        ports,
        option_words: if rng.random_bool(0.3) { rng.random_range(1..=10) } else { 0 },
        id: rng.random(),
        fragments: *[1, 1, 2, 3].choose(rng).unwrap(),
    }
}

/// The path of the flow that the docs give a packet to. `ports` are 0 where they are not known.
fn by_the_rules(claims: &[(usize, Claim)], it: &Datagram, ports: [u16; 2]) -> Option<usize> {
    let is_ours = it.source.is_ipv4() && it.protocol == UDP && (7470..=7471).contains(&ports[1]);
    let is_discovery = it.source.is_ipv6()
        && it.protocol == ICMPV6
        && it.fragments == 1
        && it.ports[0] >= 135 << 8;
    let meets = |rule: &Rule| {
        rule.source.contains(it.source)
            && rule.destination.contains(it.destination)
            && rule.protocol.is_none_or(|protocol| protocol == it.protocol)
            && rule.source_ports.contains(&ports[0])
            && rule.destination_ports.contains(&ports[1])
    };
    let selecting = claims.iter().filter(|(_, claim)| claim.selection.rules().iter().any(meets));
    let winner = selecting.min_by_key(|(_, claim)| claim.rank);
    winner.filter(|_| !is_ours && !is_discovery).map(|&(path, _)| path)
}

/// The kernel's shaper on the loopback interface, and a socket that sends frames through it.
struct Kernel {
    shaper: Shaper,
    socket: OwnedFd,
    shaped: Vec<(usize, Claim)>,
}

impl Kernel {
    fn new() -> Self {
        let socket = socket::socket(AddressFamily::Packet, SockType::Raw, SockFlag::empty(), None);
        let mut addresses = nix::ifaddrs::getifaddrs().unwrap().filter_map(|it| it.address);
        let (socket, loopback) =
            (socket.unwrap(), addresses.find(|it| it.as_link_addr().is_some()));
        socket::bind(socket.as_raw_fd(), &loopback.unwrap()).unwrap();
        Self { shaper: Shaper::new("lo").unwrap(), socket, shaped: Vec::new() }
    }

    fn follow(&mut self, claims: &[(usize, Claim)]) {
        let is_among = |all: &[(usize, Claim)], path: usize, claim: &Claim| {
            all.iter().any(|(other, its)| (*other, &its.selection) == (path, &claim.selection))
        };
        for (path, _) in self.shaped.iter().filter(|(path, claim)| !is_among(claims, *path, claim))
        {
            self.shaper.remove(*path as u32).unwrap();
        }
        for &(path, ref claim @ Claim { ref selection, rank }) in claims {
            match is_among(&self.shaped, path, claim) {
                true => self.shaper.set_rank(path as u32, rank).unwrap(),
                false => {
                    self.shaper.add(path as u32, (**selection).clone(), rank, Rate::MAX).unwrap()
                }
            }
        }
        self.shaped = claims.to_vec();
    }

    fn classify(&mut self, frame: &[u8]) -> Option<usize> {
        socket::send(self.socket.as_raw_fd(), frame, MsgFlags::empty()).unwrap();
        self.shaper.look().pop().map(|(path, _)| path as usize)
    }
}

fn agree(rounds: usize, mut kernel: Option<Kernel>) {
    let (mut world, mut rng, mut matched) = (world(), Pcg64Mcg::seed_from_u64(1), [0; 2]);
    for _ in 0..rounds {
        let path = rng.random_range(0..PATHS);
        let [a, b, c] = [(); 3].map(|()| CONDITIONS.choose(&mut rng).unwrap());
        let filters =
            [a.to_string(), format!("({a}) and ({b})"), format!("({a}) and ({b}) or ({c})")];
        // Either may be refused.
        world.request(vec![Change::Remove(path.to_string())]);
        world.request(add(path, filters.choose(&mut rng).unwrap()).into_iter().collect());
        world.run_for(ms(30));
        let claims = claims(&world);
        kernel.iter_mut().for_each(|kernel| kernel.follow(&claims));

        for datagram in
            std::iter::repeat_with(|| random_datagram(&mut rng)).take(50).collect::<Vec<_>>()
        {
            let mut frames = datagram.frames();
            let is_overtaken = frames.len() == 3 && rng.random();
            frames.rotate_right(is_overtaken.into());
            for (index, frame) in frames.iter().enumerate() {
                let has_ports =
                    [TCP, UDP].contains(&datagram.protocol) && !(is_overtaken && index == 0);
                let wanted = by_the_rules(
                    &claims,
                    &datagram,
                    if has_ports { datagram.ports } else { [0; 2] },
                );
                let sent = forward(&mut world, HERE, frame);
                let path = sent.as_ref().and_then(|(next, _)| next.strip_prefix('m')?.parse().ok());
                let shaped = kernel.as_mut().map_or(wanted, |kernel| kernel.classify(frame));
                assert_eq!(
                    (path, shaped),
                    (wanted, wanted),
                    "frame {index} of {datagram:?}\n{claims:#?}"
                );
                if let Some((_, sent)) = sent {
                    assert_eq!(dscp_of(&sent), if path.is_some() { DSCP_FLOW } else { 0 });
                    assert!(sent.len() == frame.len() && has_valid_checksum(&sent), "{datagram:?}");
                }
                matched[usize::from(path.is_some())] += 1;
            }
        }
    }
    assert!(matched.iter().all(|&frames| frames > rounds * 10), "{matched:?}");
}

#[test]
fn the_rules_the_switch_and_the_shaper_agree_on_every_packet() {
    match Namespace::new() {
        Some(namespace) => namespace.run(|| agree(100, Some(Kernel::new()))),
        None => {
            tidemark_skip::skip(
                "needs root for the shaper; only the rules and the switch were compared",
            );
            agree(100, None);
        }
    }
}

#[test]
fn only_small_tcp_packets_in_reverse_of_a_flow_pass_for_acknowledgements() {
    let mut world = world();
    world.request(add(0, "src port 443").into_iter().collect());
    world.run_for(ms(30));
    for [here, there] in [["10.0.0.1", "10.2.0.7"], ["fd01::7", "fd00::2"]] {
        let (source, destination) = (there.parse().unwrap(), here.parse().unwrap());
        let ack = Datagram {
            source,
            destination,
            protocol: TCP,
            ports: [999, 443],
            option_words: 0,
            id: 0,
            fragments: 1,
        };
        let mut way = |from, datagram: Datagram, padding: usize| {
            let frame = [datagram.frames().remove(0), vec![0; padding]].concat();
            forward(&mut world, from, &frame).map(|(next, frame)| (next, dscp_of(&frame)))
        };
        assert_eq!(way(THERE, ack, 0), Some(("m0".into(), DSCP_ACK)));
        let lowest = Some(("a".into(), 0));
        assert_eq!(way(THERE, ack, 100), lowest);
        assert_eq!(way(THERE, Datagram { ports: [999, 444], ..ack }, 0), lowest);
        assert_eq!(way(THERE, Datagram { protocol: UDP, ..ack }, 0), lowest);
        assert_eq!(way(HostId(2), ack, 0), None, "another host cannot pass for the flow's");
    }
}

#[test]
fn the_narrower_and_the_earlier_keep_their_packets_through_a_restart() {
    let mut world = world();
    for (path, filter) in
        ["all", "dst port 6000", "udp", "udp dst port 6000"].iter().enumerate().rev()
    {
        world.request(add(path, filter).into_iter().collect());
    }
    let twin = world.request(add(4, "(ip or ip6) and proto 17").into_iter().collect());
    world.run_for(ms(50));
    let refusal = world.replies[&twin].clone().unwrap_err().to_string();
    assert!(refusal.contains("flow 2 already matches udp"), "{refusal}");

    let flow_of = |world: &mut World, protocol, port| {
        let [source, destination] = ["10.0.0.1", "10.0.0.2"].map(|it| it.parse().unwrap());
        let datagram = Datagram {
            source,
            destination,
            protocol,
            ports: [1, port],
            option_words: 0,
            id: 0,
            fragments: 1,
        };
        forward(world, HERE, &datagram.frames()[0]).unwrap().0
    };
    let flows = [(UDP, 6000), (UDP, 1), (TCP, 6000), (TCP, 1)]
        .map(|(it, port)| flow_of(&mut world, it, port));
    assert_eq!(flows, ["m3", "m2", "m1", "m0"]);
    world.request(vec![Change::Remove("3".into())]);
    world.run_for(ms(50));
    world.kill_controller();
    world.start_controller();
    world.run_for(ms(200));
    assert_eq!(flow_of(&mut world, UDP, 6000), "m2");
}

#[test]
fn idle_applications_leave_their_shares_however_small_those_were() {
    let idle = |n| format!("{{name = 'idle{n}', from = 'h', to = 'i', match = 'udp:{n}'}},");
    let scenario = format!(
        "link = [{{between = ['a', 'b'], capacity = '1Mbps'}}]
         host = [{{name = 'h', switch = 'a'}}, {{name = 'i', switch = 'b'}}]
         flow = [{} {{name = 'busy', from = 'h', to = 'i'}}]",
        (1..10).map(idle).collect::<String>()
    );
    let mut world = World::new(&scenario, 1);
    world.start_controller();
    world.run_for(ms(1000));
    let (now, mut busy) = (world.now, None);
    for (&id, end) in &mut world.agents[HERE.index()].flows {
        match &mut end.role {
            Role::Source { source, .. } if end.order.claim.is_some() => {
                end.order.terms = end.order.terms.wanting(Some(Rate::from_bps(100)));
                source.set_terms(now, end.order.terms);
            }
            _ => busy = Some(id),
        }
    }
    world.run_for(ms(2500));
    let Role::Source { source, .. } = &world.agents[HERE.index()].flows[&busy.unwrap()].role else {
        panic!("it is a source");
    };
    assert!(source.allowed_rate().bps() > 990_000, "{}", source.allowed_rate());
}
