//! The commands that need no network: `solve`, `explain` and `import`.

use std::fs;
use std::process::Command;

use serde_json::{Value, json};
use tempfile::TempDir;

const LINK: &str = "[[link]]\nbetween = ['a', 'b']\ncapacity = '10Mbps'\n";

/// Two switches whose link has no speed.
const GML: &str = "graph [ node [ id 0 label \"New York\" ] node [ id 1 label \"Boston\" ]
    edge [ source 0 target 1 ] ]";

/// A working folder with some files in it.
struct Folder(TempDir);

struct Outcome {
    status: Option<i32>,
    stdout: String,
    stderr: String,
}

impl Folder {
    fn with(files: &[(&str, &str)]) -> Self {
        let folder = Self(TempDir::new().unwrap());
        files.iter().for_each(|(name, text)| folder.write(name, text));
        folder
    }

    fn write(&self, name: &str, content: impl AsRef<[u8]>) {
        let path = self.0.path().join(name);
        fs::create_dir_all(path.parent().unwrap()).unwrap();
        fs::write(path, content).unwrap();
    }

    fn run(&self, arguments: &str) -> Outcome {
        let mut command = Command::new(env!("CARGO_BIN_EXE_tidemark"));
        let output = command.args(arguments.split(' ')).current_dir(&self.0).output().unwrap();
        let [stdout, stderr] =
            [output.stdout, output.stderr].map(|b| String::from_utf8(b).unwrap());
        Outcome { status: output.status.code(), stdout, stderr }
    }

    fn json(&self, arguments: &str) -> Value {
        let Outcome { status, stdout, stderr } = self.run(&format!("{arguments} --json"));
        assert_eq!(status, Some(0), "{stderr}");
        serde_json::from_str(&stdout).unwrap()
    }

    fn rates(&self, arguments: &str) -> Vec<u64> {
        rates(&self.json(arguments)["flows"])
    }

    #[track_caller]
    fn assert_refused(&self, arguments: &str, cause: &str) {
        let Outcome { status, stdout, stderr } = self.run(arguments);
        assert!(status == Some(2) && stdout.is_empty() && stderr.contains(cause), "{stderr}");
    }
}

fn rates(flows: &Value) -> Vec<u64> {
    flows.as_array().unwrap().iter().map(|flow| flow["rate_bps"].as_u64().unwrap()).collect()
}

#[test]
fn solve_says_what_limits_each_flow_and_how_full_each_link_is() {
    let folder = Folder::with(&[]);
    let solved = folder.json("solve peer-to-peer");
    let expected = json!([
        {"name": "s1", "rate_bps": 4_000_000, "limit": "min", "bottleneck": ["sw1", "sw2"]},
        {"name": "s2", "rate_bps": 2_500_000, "limit": "peak", "bottleneck": null},
        {"name": "s3", "rate_bps": 3_500_000, "limit": "link", "bottleneck": ["sw1", "sw2"]},
    ]);
    assert_eq!(solved["flows"], expected);
    let link =
        ["from", "to", "capacity_bps", "load_bps", "level_bps"].map(|k| &solved["links"][0][k]);
    assert_eq!(json!(link), json!(["sw1", "sw2", 10_000_000, 10_000_000, 3_500_000]));
    assert!(folder.run("solve peer-to-peer").stdout.contains("its min, on link sw1 -> sw2"));
}

#[test]
fn options_choose_the_moment_and_rescale_the_scenario() {
    let folder = Folder::with(&[]);
    assert_eq!(folder.rates("solve asap-arrivals"), [155_000_000; 2]);
    let in_file_order = [30_000, 55_000, 70_000, 100_000];
    assert_eq!(
        folder.rates("solve asap-arrivals --at 14s --stretch 1000 --scale 0.001"),
        in_file_order
    );
}

#[test]
fn a_real_file_wins_over_a_bundled_name_and_finds_its_trace_beside_it() {
    let flow = format!("{LINK}[[flow]]\nname = 'f'\npath = ['a', 'b']\n");
    let traced = format!("{flow}[[background]]\npath = ['a', 'b']\ntrace = 'load'\nstep = '1s'");
    let folder = Folder::with(&[("mesh", &flow), ("sub/s", &traced), ("sub/load", "1M\r\n3M\r\n")]);
    assert_eq!(folder.rates("solve mesh"), [10_000_000]);
    assert_eq!(folder.rates("solve sub/s"), [8_000_000]);
}

#[test]
fn every_bad_scenario_is_refused_with_status_2_its_cause_and_a_line() {
    let files: Vec<_> = fs::read_dir("../model/tests/bad").unwrap().collect();
    assert!(!files.is_empty());
    for file in files {
        let text = fs::read_to_string(file.unwrap().path()).unwrap();
        let folder = Folder::with(&[("s.toml", &text)]);
        folder.assert_refused("solve s.toml --json", "s.toml: line ");
        folder.assert_refused("solve s.toml", &text.lines().next().unwrap()["# names: ".len()..]);
    }
}

#[test]
fn bad_arguments_are_refused_with_status_2() {
    let folder = Folder::with(&[("s.toml", LINK)]);
    fs::File::create(folder.0.path().join("huge")).unwrap().set_len(64_000_001).unwrap();
    for (arguments, cause) in [
        ("solve huge", "64 MB"),
        ("solve three-nodes", "did you mean three-node?"),
        ("solve mesh --protocol bneck", "did you mean b-neck?"),
        ("solve mesh --scale 1e9", "no rate may be above"),
        ("solve mesh --scale 0", "above zero"),
        ("solve mesh --at 5", "no unit"),
        ("solve mesh --flows absent.csv", "absent.csv"),
        ("explain weights glod", "did you mean gold?"),
        ("explain asap-arrivals vc1", "try --at 10ms"),
        ("import s.toml", "none of"),
    ] {
        folder.assert_refused(arguments, cause);
    }
}

#[test]
fn explain_names_the_rivals_and_what_more_capacity_would_give() {
    let folder = Folder::with(&[]);
    let explained = folder.json("explain weights gold");
    assert_eq!(rates(&explained["bottleneck_flows"]), [8_400_000, 5_600_000, 5_000_000, 1_000_000]);
    // Beyond 21 Mbit/s, silver is held at 6 by its second link; video stops at its peak of 8.
    assert_eq!(rates(&explained["what_if"])[..2], [10_000_000, 25_000_000]);
    let text = folder.run("explain weights capped").stdout;
    assert!(text.contains("That is its peak") && text.contains("no peak"), "{text}");
}

#[test]
fn an_import_says_what_it_assumed_and_solves_like_its_source() {
    let folder = Folder::with(&[("net.gml", GML)]);
    let table =
        "\u{feff}Name;From;To;Peak\r\nx;New York;Boston;1,5 Mbit/s\r\ny;new york;Boston;\r\n";
    folder.write("f.csv", table.encode_utf16().flat_map(u16::to_le_bytes).collect::<Vec<_>>());
    let imported = folder.run("import net.gml");
    for said in [&imported.stdout, &imported.stderr] {
        assert!(said.contains("assumed to have a capacity of 10Mbps"), "{said}");
    }
    folder.write("net.toml", imported.stdout);
    assert_eq!(folder.rates("solve net.toml --flows f.csv"), [1_500_000, 8_500_000]);
    assert_eq!(folder.rates("solve net.gml --flows f.csv --capacity 4M"), [1_500_000, 2_500_000]);
}

#[test]
fn a_file_without_flows_gets_samples_and_says_so() {
    let folder = Folder::with(&[("net.gml", GML)]);
    assert_eq!(folder.rates("solve net.gml"), [10_000_000]);
    assert!(folder.run("solve net.gml").stderr.contains("sample flows are assumed"));
}

#[test]
fn solve_and_explain_say_which_group_holds_a_flow_back() {
    let scenario = format!(
        "group = [{{ name = 'shop', peak = '4Mbps' }}, {{ name = 'web', group = 'shop' }}]
        flow = [
            {{ name = 'page', path = ['a', 'b'], group = 'web' }},
            {{ name = 'other', path = ['a', 'b'] }},
        ]\n{LINK}"
    );
    let folder = Folder::with(&[("net.toml", &scenario)]);
    let solved = folder.json("solve net.toml");
    let page = json!({"name": "page", "rate_bps": 4_000_000, "limit": "group", "bottleneck": null,
        "group": "web", "capped_by": "shop"});
    assert_eq!((&solved["flows"][0], rates(&solved["groups"])), (&page, vec![4_000_000; 2]));
    let text = folder.run("solve net.toml").stdout;
    assert!(text.contains("\n  web ") && text.contains("the peak of group shop"), "{text}");

    let explained = folder.json("explain net.toml page");
    assert!(explained["reason"].as_str().unwrap().contains("Group shop has its peak"));
    assert_eq!(explained["what_if"][0]["change"], "no peak for group shop");
    assert_eq!(rates(&explained["what_if"]), [5_000_000]);
}
