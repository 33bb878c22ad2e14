use std::net::IpAddr;

use proptest::prelude::*;
use proptest::test_runner::RngSeed;
use tidemark_model::{Filter, Prefix, Rule, Scenario, Selection, Traffic};

/// Source, destination, protocol, source port and destination port.
type Packet = (IpAddr, IpAddr, u8, u16, u16);

fn meets(rules: &[Rule], &(source, destination, protocol, from, to): &Packet) -> bool {
    rules.iter().any(|rule| {
        rule.source.contains(source)
            && rule.destination.contains(destination)
            && rule.protocol.is_none_or(|number| number == protocol)
            && rule.source_ports.contains(&from)
            && rule.destination_ports.contains(&to)
    })
}

fn prefixes(texts: &[&str]) -> Vec<Prefix> {
    texts.iter().map(|text| text.parse().unwrap()).collect()
}

/// From a host to a gateway.
fn select(text: &str) -> Result<Selection, String> {
    let [from, to] = [&["10.0.0.1", "fd00::1"][..], &["10.2.0.0/30", "fd02::/127"]].map(prefixes);
    text.parse().and_then(|it: Filter| it.between(&from, &to)).map_err(|why| why.to_string())
}

fn same(a: &str, b: &str) -> bool {
    let [a, b] = [a, b].map(|text| select(text).unwrap());
    a.is_within(&b) && b.is_within(&a)
}

#[test]
fn words_mean_what_they_mean_to_tcpdump() {
    for (short, long) in [
        ("port 53", "tcp src port 53 or tcp dst port 53 or udp src port 53 or udp dst port 53"),
        ("tcp dst port 80 or 443", "tcp dst port 80 or tcp dst port 443"),
        ("tcp dst port (80 or 81)", "TCP && dst portrange 80-81"),
        ("tcp or udp and dst port 53", "(tcp or udp) and dst port 53"),
        ("src and dst port 123", "src port 123 and dst port 123"),
        ("dst 10.2.0.1", "ip dst host 10.2.0.1"),
        ("dst net 10.2.0.0/31 or 10.2.0.2/31", "ip"),
        ("icmp", "ip proto 1"),
        ("all", "ip || ip6"),
    ] {
        assert!(same(short, long), "{short}");
    }
    assert!(!same("tcp or udp and dst port 53", "tcp or (udp and dst port 53)"));
}

#[test]
fn a_refusal_names_the_word() {
    for (text, why) in [
        ("tcp and vlan 5", "`vlan`, which Tidemark does not support"),
        ("not tcp", "`not`, which Tidemark does not support"),
        ("tcp[13] & 2 != 0", "`tcp[13]`, which Tidemark does not support"),
        ("tcp dst prot 80", "`prot`, which Tidemark does not support"),
        ("tcp port http", "`http`, which Tidemark does not support; it needs a port"),
        ("port 70000", "`70000` where it needs a port"),
        ("port 010", "`010` where it needs a port"),
        ("tcp udp", "`udp` where it needs `and` or `or`"),
        ("(tcp", "ends where it needs `)`"),
        ("", "ends where it needs a condition"),
        ("net 10.2.0.1/16", "did you mean 10.2.0.0/16?"),
        ("icmp port 1", "`icmp` with `port 1`"),
        ("tcp and udp", "contradicts itself"),
        ("dst net 10.3.0.0/16", "no packet from its source (10.0.0.1/32, fd00::1/128)"),
        (&"(".repeat(1000), "levels of parentheses"),
        (
            &(1..50).fold("port 99".into(), |all: String, n| format!("{all} or {n}")),
            "more than 128",
        ),
    ] {
        let refusal = select(text).unwrap_err();
        assert!(refusal.contains(why), "{refusal}");
    }
    for own in ["udp:7470", "udp dst portrange 7470-7471"] {
        assert!(own.parse::<Traffic>().unwrap_err().to_string().contains("Tidemark's own packets"));
    }
}

#[test]
fn a_destination_port_keeps_its_short_form() {
    let traffic: Traffic = "tcp:5201".parse().unwrap();
    assert!(matches!(traffic, Traffic::Match(_)));
    assert_eq!(traffic.filter(), "proto 6 and dst port 5201".parse().ok());
    assert!(
        matches!("fd00::1".parse::<Traffic>(), Err(why) if why.to_string().contains("fd00::1"))
    );
}

#[test]
fn gateways_are_written_back_and_may_not_share_a_subnet() {
    let scenario = |second: &str| {
        Scenario::parse(&format!(
            "link = [{{ between = ['a', 'b'], capacity = '1Mbps' }}]
             host = [{{ name = 'g', switch = 'a', ip = '10.2.0.1', subnets = ['10.2.0.0/16', 'fd02::/64'] }},
                     {{ name = 'h', switch = 'b', {second} }}]
             flow = [{{ name = 'f', from = 'g', to = 'h', match = 'tcp  src port 443' }}]"
        ))
    };
    let good = scenario("ip6 = '2001:db8::1'").unwrap();
    assert_eq!(good.topology.subnets("g"), prefixes(&["10.2.0.0/16", "fd02::/64"]));
    assert_eq!(good.topology.ip6("h"), "2001:db8::1".parse().ok());
    assert_eq!(Scenario::parse(&good.to_toml()).unwrap(), good);
    let refusal = scenario("subnets = ['fd02::/64']").unwrap_err().to_string();
    assert!(refusal.contains("host g already has fd02::/64"), "{refusal}");
}

#[test]
fn a_prefix_is_cut_round_its_holes() {
    let holes = prefixes(&["10.0.0.1", "10.0.0.4/30", "10.9.0.0/16", "::/0"]);
    let left = "10.0.0.0/28".parse::<Prefix>().unwrap().without(&holes);
    assert_eq!(left, prefixes(&["10.0.0.0", "10.0.0.2/31", "10.0.0.8/29"]));
}

fn filters() -> impl Strategy<Value = String> {
    let condition = proptest::sample::select(vec![
        "all",
        "ip",
        "ip6",
        "tcp",
        "udp",
        "icmp",
        "port 1",
        "tcp src port 2",
        "dst portrange 1-2",
        "dst portrange 2-3",
        "udp dst port 3",
        "dst host 10.2.0.1",
        "dst net 10.2.0.0/31",
        "dst net 10.2.0.2/31",
        "dst fd02::1",
    ]);
    condition.prop_map(String::from).prop_recursive(2, 4, 2, |inner| {
        (inner.clone(), prop_oneof!["and", "or"], inner)
            .prop_map(|(a, joint, b)| format!("({a}) {joint} ({b})"))
    })
}

/// One packet of each kind that those filters can tell apart.
fn packets() -> Vec<Packet> {
    let mut packets = Vec::new();
    for to in ["10.2.0.0", "10.2.0.1", "10.2.0.2", "fd02::", "fd02::1"] {
        let from = if to.contains(':') { "fd00::1" } else { "10.0.0.1" };
        let [from, to] = [from, to].map(|address| address.parse().unwrap());
        packets.extend([1, 47].map(|protocol| (from, to, protocol, 0, 0)));
        packets
            .extend((0..32).map(|n| (from, to, [6, 17][n / 16], n as u16 / 4 % 4, n as u16 % 4)));
    }
    packets
}

proptest! {
    #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..ProptestConfig::default() })]

    #[test]
    fn the_narrower_wins_and_otherwise_the_earlier(texts in prop::collection::vec(filters(), 2..6)) {
        let selections: Vec<_> = texts.iter().filter_map(|text| select(text).ok()).collect();
        let ranks = Selection::ranks(&selections.iter().collect::<Vec<_>>());
        let packets = packets();
        let sets: Vec<Vec<bool>> = selections
            .iter()
            .map(|selection| packets.iter().map(|packet| meets(selection.rules(), packet)).collect())
            .collect();
        let within = |a: usize, b: usize| sets[a].iter().zip(&sets[b]).all(|(a, b)| !a || *b);
        for late in 0..sets.len() {
            for early in 0..late {
                prop_assert_eq!(selections[late].is_within(&selections[early]), within(late, early));
                let shared: Vec<_> = (0..packets.len()).filter(|&n| sets[early][n] && sets[late][n]).collect();
                prop_assert!(shared.is_empty() || ranks[early] != ranks[late]);
                if within(late, early) != within(early, late) {
                    prop_assert_eq!(ranks[late] < ranks[early], within(late, early));
                } else if shared.iter().any(|&n| sets.iter().filter(|set| set[n]).count() == 2) {
                    prop_assert!(ranks[early] < ranks[late]);
                }
            }
        }
    }

    #[test]
    fn any_words_are_a_filter_or_a_refusal(
        text in "((all|ip6?|tcp|udp|icmp6?|proto|src|dst|host|net|port|portrange|and|or|[()!]|[0-9]{1,5}|1-9|::1|10.0.0.0/8|é) ){0,9}"
    ) {
        match text.parse::<Filter>() {
            Ok(filter) => prop_assert_eq!(filter.to_string().parse().ok(), Some(filter)),
            Err(why) => prop_assert!(why.to_string().starts_with("the match")),
        }
    }
}
