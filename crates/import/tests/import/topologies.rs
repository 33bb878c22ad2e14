//! Each format, with the oddities of real files.

use proptest::prelude::*;
use proptest::test_runner::RngSeed;
use tidemark_import::{Imported, Options, add_sample_flows, import};
use tidemark_model::{Change, Scenario};

use crate::{assert_noted, links};

const FIXTURES: [&str; 6] =
    ["topology.json", "p4app.json", "ring.gml", "ring.graphml", "sndlib.txt", "sndlib.xml"];

fn fixture(name: &str) -> String {
    std::fs::read_to_string(format!("tests/fixtures/{name}")).unwrap()
}

fn read(name: &str, capacity: Option<&str>) -> Imported {
    let capacity = capacity.map(|rate| rate.parse().unwrap());
    import(&fixture(name), Options { capacity, ..Options::default() }).unwrap().unwrap()
}

#[test]
fn the_tutorials_links_keep_their_ports_delays_and_speeds() {
    let imported = read("topology.json", Some("7M"));
    let expected = ["s1 s2 20Mbps 5ms", "s2 s3 500kbps 2ms", "s1 s3 7Mbps 1ms", "h3 s3 4Mbps 0s"];
    assert_eq!(links(&imported), expected);
    let topology = &imported.scenario.topology;
    assert_eq!(topology.links()[0].port, Some(10));
    let attachment = topology.host_named("h2").unwrap().attachment;
    assert_eq!((attachment.port, attachment.ip), (Some(12), Some([10, 0, 2, 2].into())));
}

#[test]
fn p4_utils_defaults_apply_and_what_is_left_out_is_said() {
    let imported = read("p4app.json", None);
    assert_eq!(links(&imported), ["s1 s2 2.5Mbps 3ms", "h1 s1 10Mbps 0s", "h2 s2 10Mbps 0s"]);
    assert_eq!(imported.scenario.topology.links()[0].port, Some(11));
    assert_noted(&imported, &["loss is left out: s1 - s2", "keep only the first: h2"]);
}

#[test]
fn zoo_files_are_mended_alike_in_both_formats() {
    let imported = read("ring.gml", None);
    // It is 224 km from Zürich to Genève.
    let expected = [
        "Zürich Genève 3.5Gbps 1.121ms",
        "Genève None 155.52Mbps 1.121ms",
        "None None-2 155.52Mbps 1.121ms",
    ];
    assert_eq!(links(&imported), expected);
    assert_noted(&imported, &["None-2", "self-loops", "parallel", "Island", "median", "lowest"]);
    let graphml = read("ring.graphml", None);
    assert_eq!((graphml.scenario, graphml.notes), (imported.scenario, imported.notes));
}

#[test]
fn a_given_capacity_beats_a_guess_but_not_a_stated_speed() {
    let capacities = |imported: Imported| -> Vec<u64> {
        imported
            .scenario
            .topology
            .links()
            .iter()
            .step_by(2)
            .map(|link| link.capacity.bps())
            .collect()
    };
    assert_eq!(capacities(read("ring.gml", Some("5k"))), [3_500_000_000, 5000, 5000]);
    assert_eq!(capacities(read("sndlib.txt", Some("5k"))), [100_000_000, 5000]);
}

#[test]
fn sndlib_demands_become_peaks_in_both_formats() {
    let imported = read("sndlib.txt", None);
    assert_eq!(links(&imported), ["Koeln Kassel 100Mbps 911us", "Kassel Berlin 40Mbps 1.494ms"]);
    let peaks = imported.scenario.steps.iter().map(|step| match &step.change {
        Change::Add(spec) => format!("{} {}", spec.name, spec.contract.peak.unwrap()),
        other => panic!("{other:?}"),
    });
    assert_eq!(peaks.collect::<Vec<_>>(), ["far 90Mbps", "near 12.5Mbps"]);
    assert_noted(&imported, &["smallest module", "zero are left out: idle"]);
    assert_eq!(read("sndlib.xml", None).scenario, imported.scenario);
}

#[test]
fn opposite_edges_of_a_directed_graph_are_one_link() {
    let text = "graph [ directed 1 node [ id 1 ] node [ id 2 ]
        edge [ source 1 target 2 bandwidth \"3Mbps\" ] edge [ source 2 target 1 bandwidth \"2Mbps\" ] ]";
    assert_eq!(links(&import(text, Options::default()).unwrap().unwrap()), ["1 2 2Mbps 1ms"]);
}

#[test]
fn every_import_reads_back_with_its_notes_as_comments_and_can_be_run() {
    for name in FIXTURES {
        let mut imported = read(name, None);
        let text = imported.to_toml();
        assert_eq!(Scenario::parse(&text).unwrap(), imported.scenario, "{name}");
        assert!(imported.notes.iter().all(|note| text.contains(&format!("# - {note}\n"))));
        assert_eq!(import(&text, Options::default()), Ok(None));
        assert!(add_sample_flows(&mut imported.scenario) > 0, "{name}");
        imported.scenario.check().unwrap();
    }
}

#[test]
fn one_switch_with_hosts_gets_sample_flows_with_a_peak() {
    let text =
        r#"{"hosts": ["h1", "h2"], "switches": ["s1"], "links": [["h1", "s1"], ["s1", "h2"]]}"#;
    let mut scenario = import(text, Options::default()).unwrap().unwrap().scenario;
    assert_eq!(add_sample_flows(&mut scenario), 1);
    assert_eq!(Scenario::parse(&scenario.to_toml()).unwrap(), scenario);
}

#[test]
fn broken_files_are_refused_with_the_cause_and_the_line() {
    for (name, good, bad, line, cause) in [
        ("ring.gml", "source 1 target 2", "source 1 target 9", 11, "no node has the id \"9\""),
        ("ring.gml", "id 4", "id 3", 8, "two nodes"),
        ("ring.gml", "]\n]", "]", 2, "ends inside"),
        ("ring.graphml", "2500000000.0", "fast", 15, "not a number"),
        ("ring.graphml", "</graphml>", "", 19, "cut off"),
        ("sndlib.txt", "1 90.00", "1 -90.00", 20, "not a rate"),
        ("sndlib.xml", "<target>Kassel</target>", "", 11, "no <target>"),
        ("p4app.json", "[\"h2\", \"s1\"]", "", 11, "not valid JSON"),
    ] {
        let error = import(&fixture(name).replace(good, bad), Options::default()).unwrap_err();
        assert!(error.line == Some(line) && error.message.contains(cause), "{name}: {error}");
    }
}

proptest! {
    #![proptest_config(ProptestConfig {
        cases: 1500,
        rng_seed: RngSeed::Fixed(1),
        ..ProptestConfig::default()
    })]

    #[test]
    fn damaged_files_are_refused_or_give_a_valid_scenario(
        name in prop::sample::select(&FIXTURES[..]),
        edits in prop::collection::vec(any::<[prop::sample::Index; 2]>(), 1..4),
    ) {
        let mut letters: Vec<char> = fixture(name).chars().collect();
        for [to, from] in edits {
            *to.get_mut(&mut letters) = *from.get(&letters);
        }
        if let Ok(Some(imported)) = import(&String::from_iter(letters), Options::default()) {
            prop_assert_eq!(Scenario::parse(&imported.to_toml()), Ok(imported.scenario));
        }
    }
}
