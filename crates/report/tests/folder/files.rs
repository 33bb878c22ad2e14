//! The files of a run folder.

use std::fs;
use std::path::Path;

use tidemark_report::{Contender, StoredRun, analyze, write_analysis, write_comparison};
use tidemark_solver::judge_recording;

use crate::{EVENTFUL, HOSTILE, Run, crowd, read};

fn rows(dir: impl AsRef<Path>, name: &str) -> Vec<Vec<String>> {
    let reader = csv::Reader::from_path(dir.as_ref().join(name)).unwrap();
    reader.into_records().map(|row| row.unwrap().iter().map(str::to_owned).collect()).collect()
}

fn analyze_and_write(captures: &Path) -> (String, Vec<String>) {
    let mut analysis = analyze(&[captures], None).unwrap();
    let page = write_analysis(&mut analysis, &[captures], None).unwrap();
    (page.file_name().unwrap().to_string_lossy().into_owned(), analysis.outcome.warnings)
}

#[test]
fn a_stored_run_reads_back_as_it_was() {
    let run = Run::of(EVENTFUL, "gmm");
    let stored = StoredRun::open(run.folder().path()).unwrap();
    assert_eq!((stored.scenario, stored.recording), (run.scenario, run.recording));
    assert_eq!(stored.network, "sim");
}

#[test]
fn a_run_stored_in_format_1_still_opens() {
    let stored = StoredRun::open(&Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/format-1"));
    let StoredRun { scenario, recording, .. } = stored.unwrap();
    let verdict = judge_recording(&scenario, &recording, 0.01);
    let rates: Vec<_> = verdict.flows.iter().map(|flow| (&*flow.name, flow.rate.bps())).collect();
    assert_eq!(rates, [("steady", 100_000), ("late", 300_000)]);
    assert_eq!((verdict.converged, verdict.sending_convergence), (true, None));
}

#[test]
fn a_newer_format_is_refused_by_number() {
    let dir = tempfile::tempdir().unwrap();
    fs::write(dir.path().join("run.json"), r#"{"recording": 7, "format": 3}"#).unwrap();
    let error = StoredRun::open(dir.path()).err().unwrap().to_string();
    assert!(error.ends_with("run.json: it has format 3, and this release reads up to 2"));
}

#[test]
fn csv_follows_fair_rates_and_loads_through_every_change() {
    let dir = Run::of(EVENTFUL, "gmm").folder();
    let column = |flow: &str| {
        let rows = rows(&dir, "rates.csv").into_iter().filter(|row| row[1] == flow);
        let mut fair: Vec<_> = rows.map(|row| row[3].clone()).collect();
        fair.dedup();
        fair
    };
    assert_eq!(column("steady"), ["5000000", "3333333", "5000000", "2500000"]);
    assert_eq!(column("early"), ["5000000", "3333333", ""]);
    let last = rows(&dir, "links.csv").pop().unwrap();
    assert_eq!(last[1..], ["a", "b", "10000000", "10000000", "2500000"]);
    let events: Vec<_> = rows(&dir, "events.csv").into_iter().map(|row| row[1].clone()).collect();
    assert_eq!(
        events,
        ["early, steady start", "late starts", "early stops", "late now has weight 3"]
    );
}

#[test]
fn names_stay_text_in_every_file() {
    let dir = Run::of(&crowd(3), "gmm").folder();
    for name in ["report.html", "rates.svg", "load.svg", "topology.svg"] {
        let text = read(&dir, name);
        assert!(!text.contains("<img") && !text.contains("<a>"), "{name}");
        assert!(text.contains("&lt;"), "{name}");
    }
    assert_eq!(rows(&dir, "flows.csv")[0][0], format!("'{HOSTILE}"));
    for name in ["flows.csv", "rates.csv", "links.csv", "events.csv"] {
        assert!(rows(&dir, name).iter().flatten().all(|cell| !cell.starts_with('=')), "{name}");
    }
}

#[test]
fn a_page_of_very_many_flows_is_a_sample_and_says_so() {
    let dir = Run::of(&crowd(2500), "b-neck").folder();
    let page = read(&dir, "report.html");
    assert_eq!(page.matches(r#"<tr data-key="f"#).count(), 1000);
    assert!(page.contains("1000 of the 2,500 flows"));
    assert_eq!(rows(&dir, "flows.csv").len(), 2500);
}

#[test]
fn a_run_replaces_its_own_files_and_no_others() {
    let dir = Run::of("three-node", "gmm").folder();
    assert!(dir.path().join("delivered.svg").exists());
    fs::write(dir.path().join("scenario.toml"), "# mine").unwrap();
    let run = Run::of(&crowd(2), "gmm");
    run.write(dir.path());
    assert!(!dir.path().join("delivered.svg").exists());
    assert_eq!(read(&dir, "scenario.toml"), "# mine");
    assert_eq!(
        tidemark_model::Scenario::parse(&read(&dir, "scenario.run.toml")).unwrap(),
        run.scenario
    );
}

#[test]
fn analysis_of_a_run_folder_keeps_fair_rates_and_topology() {
    let run = Run::of(EVENTFUL, "gmm");
    let dir = run.folder();
    run.capture(dir.path());
    assert_eq!(analyze_and_write(dir.path()), ("report.html".into(), vec![]));
    let page = read(&dir, "report.html");
    assert!(
        ["read from captures", r#"id="map""#, r#"class="fair""#].iter().all(|s| page.contains(s))
    );
}

#[test]
fn rates_that_settle_away_from_the_fair_ones_get_a_warning() {
    let dir = Run::of(EVENTFUL, "gmm").folder();
    Run::of(&EVENTFUL.replace("weight = 3", "weight = 2"), "gmm").capture(dir.path());
    assert!(analyze_and_write(dir.path()).1[0].starts_with("2 flows did not end at the fair rate"));
}

#[test]
fn a_poorer_analysis_leaves_the_runs_report_alone() {
    let run = Run::of("three-node", "gmm");
    let dir = run.folder();
    let (capture, before) = (run.capture(dir.path()), read(&dir, "report.html"));
    assert_eq!(analyze_and_write(&capture).0, "analysis.html");

    Run::of(EVENTFUL, "gmm").capture(dir.path());
    let (page, warnings) = analyze_and_write(dir.path());
    assert!(page == "analysis.html" && warnings[0].contains("do not have the flows"));
    assert_eq!(read(&dir, "report.html"), before);
}

#[test]
fn analysis_replaces_its_own_page_but_not_someone_elses() {
    let dir = tempfile::tempdir().unwrap();
    let capture = Run::of("three-node", "gmm").capture(dir.path());
    assert_eq!(analyze_and_write(&capture).0, "report.html");
    assert_eq!(analyze_and_write(&capture).0, "report.html");
    fs::write(dir.path().join("report.html"), "mine").unwrap();
    assert_eq!(analyze_and_write(&capture).0, "analysis.html");
    assert_eq!(read(&dir, "report.html"), "mine");
}

#[test]
fn a_comparison_draws_every_protocol_on_the_same_axes() {
    let runs = ["gmm", "b-neck"].map(|protocol| Run::of("three-node", protocol));
    let contenders = runs.each_ref().map(|run| Contender {
        protocol: &run.scenario.protocol,
        recording: &run.recording,
        verdict: &run.verdict,
        figures: vec![("control packets", run.recording.trace.control_packets.to_string())],
    });
    let dir = tempfile::tempdir().unwrap();
    write_comparison(dir.path(), &runs[0].scenario, &contenders).unwrap();
    let ticks = |name| {
        let svg = read(&dir, name);
        svg.lines().filter(|line| line.contains("v5\"")).map(str::to_owned).collect::<Vec<_>>()
    };
    assert!(ticks("rates-gmm.svg").len() > 3);
    assert_eq!(ticks("rates-gmm.svg"), ticks("rates-b-neck.svg"));
    assert_eq!(read(&dir, "report.html").matches("<svg").count(), 3);
    assert_eq!(
        rows(&dir, "comparison.csv")[1][3],
        runs[1].recording.trace.control_packets.to_string()
    );
}
