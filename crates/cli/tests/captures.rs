//! `analyze` and `dissector`, on the first quarter second of three-node as BMv2 ran it in Mininet.

use std::collections::BTreeMap;
use std::fs;
use std::process::{Command, Output};

use serde_json::Value;
use tempfile::TempDir;

const CAPTURE: &[u8] = include_bytes!("data/three-node-bmv2.pcap");
/// From the paper's table.
const FAIR: [(&str, u64); 4] =
    [("s1", 4_250_000), ("s2", 1_500_000), ("s3", 4_250_000), ("s4", 5_750_000)];
const TIDEMARK: &str = env!("CARGO_BIN_EXE_tidemark");

/// A home folder with `a.pcap` in it.
fn home_with(capture: &[u8]) -> TempDir {
    let home = TempDir::new().unwrap();
    fs::write(home.path().join("a.pcap"), capture).unwrap();
    home
}

fn run(home: &TempDir, program: &str, arguments: &str) -> std::io::Result<Output> {
    let mut command = Command::new(program);
    command.args(arguments.split(' ')).current_dir(home).env("HOME", home.path()).output()
}

fn analyzed(home: &TempDir) -> (Option<i32>, Value) {
    let output = run(home, TIDEMARK, "analyze a.pcap --json").unwrap();
    (output.status.code(), serde_json::from_slice(&output.stdout).unwrap())
}

fn by_name<'a>(analysis: &'a Value, key: &str) -> BTreeMap<&'a str, u64> {
    let flows = analysis["flows"].as_array().unwrap().iter();
    flows.map(|flow| (flow["name"].as_str().unwrap(), flow[key].as_u64().unwrap())).collect()
}

#[test]
fn a_bmv2_capture_gives_the_papers_rates_and_a_report() {
    let home = home_with(CAPTURE);
    let (status, analysis) = analyzed(&home);
    assert_eq!((status, by_name(&analysis, "rate_bps")), (Some(0), FAIR.into()));
    assert!((0.01..0.08).contains(&analysis["convergence_s"].as_f64().unwrap()));
    let delivered = by_name(&analysis, "delivered_bps");
    assert!(FAIR.iter().all(|(name, fair)| delivered[name].abs_diff(*fair) < fair / 10));
    // This capture has the data only as it arrived.
    assert!(analysis["warnings"].to_string().contains("no test traffic as it left the source"));
    let page = fs::read_to_string(home.path().join("report.html")).unwrap();
    assert!(page.contains("settled its allowed rates in"));
}

#[test]
fn a_capture_cut_off_before_rates_settle_has_status_1_and_says_why() {
    let (status, analysis) = analyzed(&home_with(&CAPTURE[..4001]));
    assert_eq!((status, &analysis["converged"]), (Some(1), &Value::Bool(false)));
    let warnings = analysis["warnings"].to_string();
    assert!(warnings.contains("a.pcap is cut off") && warnings.contains("ends before"));
}

#[test]
fn what_is_no_capture_has_status_2() {
    let output = run(&home_with(b"[[link]]"), TIDEMARK, "analyze a.pcap --json").unwrap();
    assert_eq!((output.status.code(), &output.stdout[..]), (Some(2), &b""[..]));
    assert!(String::from_utf8_lossy(&output.stderr).contains("a.pcap: this is not a pcap"));
}

#[test]
fn the_installed_dissector_shows_tshark_the_rates_that_analyze_reports() {
    let home = home_with(CAPTURE);
    assert!(run(&home, TIDEMARK, "dissector --install").unwrap().status.success());
    let installed = fs::read(home.path().join(".local/lib/wireshark/plugins/tidemark.lua"));
    assert_eq!(installed.unwrap(), run(&home, TIDEMARK, "dissector").unwrap().stdout);

    let arguments = "-n -r a.pcap -Y tidemark.flags.grant==1&&tidemark.hop==0&&tidemark.name \
                     -T fields -e tidemark.name -e tidemark.er";
    let Ok(tshark) = run(&home, "tshark", arguments) else {
        return tidemark_skip::skip("needs tshark");
    };
    let grants = String::from_utf8(tshark.stdout).unwrap();
    let grants = grants.lines().filter_map(|line| line.split_once('\t'));
    let last: BTreeMap<_, u64> = grants.map(|(name, er)| (name, er.parse().unwrap())).collect();
    assert_eq!(last, by_name(&analyzed(&home).1, "rate_bps"));
}
