//! The commands that use the simulator: `compare`, `generate` and `reproduce`.

use std::process::{Command, Output};

use serde_json::Value;
use tempfile::TempDir;

fn tidemark(folder: &TempDir, arguments: &str) -> Output {
    let mut command = Command::new(env!("CARGO_BIN_EXE_tidemark"));
    command.args(arguments.split(' ')).current_dir(folder).output().unwrap()
}

fn stdout(folder: &TempDir, arguments: &str) -> String {
    let output = tidemark(folder, arguments);
    assert!(output.status.success(), "{output:?}");
    String::from_utf8(output.stdout).unwrap()
}

fn json(folder: &TempDir, arguments: &str) -> Value {
    serde_json::from_str(&stdout(folder, &format!("{arguments} --json"))).unwrap()
}

fn column<'a>(rows: &'a Value, key: &str) -> Vec<&'a Value> {
    rows.as_array().unwrap().iter().map(|row| &row[key]).collect()
}

#[test]
fn compare_runs_each_protocol_or_says_why_it_cannot() {
    let folder = TempDir::new().unwrap();
    let result = json(&folder, "compare weights --duration 6s --out out");
    assert_eq!(
        column(&result["protocols"], "protocol"),
        ["gmm", "mr-asap", "b-neck", "stochastic", "aggregate", "hayden"]
    );
    assert_eq!(column(&result["protocols"], "converged"), [true; 6]);
    assert_eq!(column(&result["refused"], "protocol"), ["charny", "gmm-printed", "rcp", "s-perc"]);
    let state = column(&result["protocols"], "switch_state_bytes");
    assert!(state[4].as_u64() < state[0].as_u64());
    let report = std::fs::read_to_string(folder.path().join("out/report.html")).unwrap();
    assert!(report.contains("hayden") && report.contains("peak overload"));
}

#[test]
fn compares_table_has_the_chosen_protocols_and_explains_never() {
    let table =
        stdout(&TempDir::new().unwrap(), "compare chain --only aggregate,GMM --duration 100ms");
    let rows: Vec<_> = table.lines().map(|line| line.split_whitespace().next()).collect();
    assert_eq!(rows[..4], [Some("protocol"), Some("gmm"), Some("aggregate"), None]);
    assert!(table.contains("\"never\" is not by the end, at 100ms"), "{table}");
}

#[test]
fn a_generated_scenario_can_be_compared() {
    let folder = TempDir::new().unwrap();
    let recipe = "generate fat-tree -k 4 --flows 30 --seed 3 --contracts --delay 50us..2ms";
    let text = stdout(&folder, recipe);
    assert_eq!(text, stdout(&folder, recipe));
    std::fs::write(folder.path().join("tree.toml"), text).unwrap();
    let result = json(&folder, "compare tree.toml --protocol b-neck --duration 500ms");
    assert_eq!(column(&result["protocols"], "converged"), [true]);
}

#[test]
fn reproduce_prints_our_figures_beside_the_papers_and_keeps_the_runs() {
    let folder = TempDir::new().unwrap();
    let table = stdout(&folder, "reproduce mr-asap --out out");
    assert!(
        table.contains("| Table 3, Mbit/s | 15, 25, 50, 60 | 15, 25, 50, 60 | yes |"),
        "{table}"
    );
    let again = json(&folder, "compare out/mr-asap/asap-arrivals/scenario.toml --only mr-asap");
    assert_eq!(column(&again["protocols"], "converged"), [true]);
    let result = json(&folder, "reproduce mr-asap");
    assert_eq!(column(&result["figures"], "holds"), [true; 10]);
}

#[test]
fn bad_requests_end_with_status_2_and_their_cause() {
    for (arguments, cause) in [
        ("compare weights --only s-perc", "s-perc cannot honour weights"),
        ("compare weights --only tcp", "possible values"),
        ("generate fat-tree -k 3", "must be even"),
        ("generate parking-lot --delay 5ms..1ms", "least delay"),
        ("generate parking-lot --flows 99999999", "flows must be from"),
        ("reproduce tcp", "possible values"),
    ] {
        let output = tidemark(&TempDir::new().unwrap(), arguments);
        assert_eq!((output.status.code(), output.stdout.len()), (Some(2), 0), "{arguments}");
        assert!(String::from_utf8_lossy(&output.stderr).contains(cause), "{output:?}");
    }
}
