//! Runs whose receivers got far less than was allowed.

use serde_json::{Value, json};
use tidemark_model::{Change, Traffic};
use tidemark_solver::judge_recording;

use crate::{EVENTFUL, Run, crowd, read};

#[test]
fn a_run_that_delivers_far_less_says_so_in_the_json_and_on_the_page() {
    let mut run = Run::of("three-node", "gmm");
    run.recording.trace.flows[1].delivered.iter_mut().for_each(|(_, bytes)| *bytes /= 2);
    run.verdict = judge_recording(&run.scenario, &run.recording, 0.01);
    let dir = run.folder();
    let stored: Value = serde_json::from_str(&read(&dir, "run.json")).unwrap();
    assert_eq!(stored["shortfall"]["flows"], json!(["s2"]));
    let share = stored["shortfall"]["delivered_share"].as_f64().unwrap();
    assert!((0.48..0.52).contains(&share), "{share}");
    let page = read(&dir, "report.html");
    assert!(page.contains(r#"<h1 class="bad">"#) && page.contains("receivers got far less"));
    assert!(page.contains(stored["warnings"][0].as_str().unwrap()));
}

#[test]
fn a_receiver_that_got_nothing_falls_short_unless_an_application_was_the_sender() {
    let mut run = Run::of("three-node", "gmm");
    run.recording.trace.flows[0].delivered.clear();
    run.verdict = judge_recording(&run.scenario, &run.recording, 0.01);
    let shortfall = run.outcome().shortfall.unwrap();
    assert_eq!((shortfall.flows, shortfall.delivered_share), (vec!["s1".into()], 0.0));

    let Change::Add(s1) = &mut run.recording.trace.steps[0].change else { panic!() };
    s1.traffic = Traffic::Match("tcp:80".parse().unwrap());
    assert_eq!(run.outcome().shortfall, None);
}

#[test]
fn data_that_is_still_on_its_way_or_was_never_simulated_is_not_missed() {
    let far = "duration = '0.9s'\nflow = [{ name = 'f', path = ['a', 'b'] }]
        link = [{ between = ['a', 'b'], capacity = '1Mbps', delay = '120ms' }]";
    let slow = "flow = [{ name = 'f', path = ['a', 'b'], peak = '100bps' }]
        link = [{ between = ['a', 'b'], capacity = '1Mbps' }]";
    for scenario in [far, slow, EVENTFUL, &crowd(3)] {
        for protocol in ["gmm", "b-neck"] {
            assert_eq!(Run::of(scenario, protocol).outcome().warnings, [""; 0], "{scenario}");
        }
    }
}
