//! Reading, writing and rescaling scenario files.

use std::time::Duration;

use proptest::prelude::*;
use proptest::test_runner::RngSeed;
use tidemark_model::{Change, Pattern, Rate, ReadOptions, Scenario, Traffic};

const EVERYTHING: &str = include_str!("everything.toml");

/// One line, so that what follows it starts on line 2.
const LINK: &str = "link = [{ between = ['left', 'right'], capacity = '10M' }]\n";

fn parse(rest: &str) -> Scenario {
    Scenario::parse(&format!("{LINK}{rest}")).unwrap()
}

fn flow(name: &str, keys: &str) -> String {
    format!("[[flow]]\nname = '{name}'\npath = ['left', 'right']\n{keys}\n")
}

fn event(at: &str, keys: &str) -> String {
    format!("[[event]]\nat = '{at}'\n{keys}\n")
}

fn warnings(rest: &str) -> Vec<String> {
    let (_, warnings) = Scenario::read(&format!("{LINK}{rest}"), ReadOptions::default()).unwrap();
    warnings.iter().map(ToString::to_string).collect()
}

#[track_caller]
fn assert_refused(rest: &str, line: usize, cause: &str) {
    let error = Scenario::parse(&format!("{LINK}{rest}")).unwrap_err();
    assert!(error.line == Some(line) && error.message.contains(cause), "{error}");
}

fn mbps(mbps: u64) -> Rate {
    Rate::from_bps(mbps * 1_000_000)
}

#[test]
fn bad_files_are_refused_with_their_cause_and_line() {
    for (name, line) in [
        ("duplicate-flow", 11),
        ("min-above-peak", 9),
        ("minimums-fill-link", 14),
        ("misspelt-key", 9),
        ("newer-format", 2),
        ("rate-without-unit", 9),
        ("unknown-switch", 8),
        ("zero-weight", 9),
    ] {
        let text = std::fs::read_to_string(format!("tests/bad/{name}.toml")).unwrap();
        let cause = text.lines().next().unwrap().strip_prefix("# names: ").unwrap();
        let error = Scenario::parse(&text).unwrap_err();
        assert!(error.line == Some(line) && error.message.contains(cause), "{name}: {error}");
    }
}

#[test]
fn misspellings_get_a_suggestion() {
    assert_refused(&flow("f", "wieght = 2"), 5, "did you mean weight?");
    assert_refused(&flow("f", "max = '1M'"), 5, "did you mean peak?");
    assert_refused(&flow("f", "duration = '1s'"), 5, "at the top of the file");
    assert_refused("[[flows]]", 2, "did you mean flow?");
    assert_refused("policy = 'min-plus-shar'", 2, "did you mean min-plus-share?");
    assert_refused("[[flow]]\nname = 'f'\nfrom = 'left'\nto = 'rihgt'", 5, "did you mean right?");
    assert_refused(
        &(flow("video", "") + &event("1s", "flow = 'vidoe'\nmin = 0")),
        8,
        "mean video?",
    );
    let mut options = ReadOptions::default();
    options.protocols = &["gmm", "b-neck"];
    let error = Scenario::read(&format!("{LINK}protocol = 'bneck'"), options).unwrap_err();
    assert!(error.message.ends_with("did you mean b-neck?"), "{error}");
}

#[test]
fn mistakes_are_refused_on_their_own_line() {
    assert_refused(&flow("f", "min = 4Mbps"), 5, "needs quotes");
    assert_refused(&flow("f", "min = \u{201c}4Mbps\u{201d}"), 5, "curly");
    assert_refused(&flow("f", "min =\u{a0}'4Mbps'"), 5, "no-break space");
    assert_refused(&flow("f", "min = '1M'\nMIN = '2M'"), 6, "two ways");
    assert_refused(&flow("f", "start = '1s'\nstop = '1s'"), 6, "not after its start");
    assert_refused("format = 2\nnovelty = true", 2, "format 2 is newer");
    assert_refused("duration = '0s'", 2, "above zero");
    assert_refused("headroom = 5", 2, "not a share");
    assert_refused("[[host]]\nname = 'right'\nswitch = 'left'", 3, "name of a switch");
    assert_refused("[[host]]\nname = 'h'\nswitch = 'left'\nport = 510", 5, "0 to 509");
    assert_refused(&event("1s", "link = ['left', 'right']\nmin = '1M'"), 5, "not min");
    assert_refused("[[background]]\npath = ['left']\nrate = '1M'\nstep = '1s'", 5, "does not go");
}

#[test]
fn keys_and_keywords_may_have_any_case() {
    let shouted = "POLICY = 'Min-Plus-Share'\n[[Flow]]\nName = 'f'\nPATH = ['left', 'right']";
    assert_eq!(parse(shouted), parse(&format!("policy = 'min-plus-share'\n{}", flow("f", ""))));
}

#[test]
fn overbooking_later_in_the_timeline_is_refused() {
    let first = flow("a", "min = '6M'");
    assert_refused(&(first.clone() + &flow("b", "start = '1s'\nmin = '4M'")), 10, "at 1s, flow b");
    let raise = event("1s", "flow = 'a'\nmin = '10M'");
    assert_refused(&(first + &raise), 9, "overbook link left -> right");
}

#[test]
fn room_freed_at_one_time_can_be_taken_at_that_time() {
    let handover = flow("b", "min = '9M'\nstart = '1s'") + &flow("a", "min = '9M'\nstop = '1s'");
    assert_eq!(parse(&handover).flow_order, ["b", "a"]);
    let swap = [
        flow("a", "min = '1M'"),
        flow("b", "min = '8M'"),
        event("1s", "flow = 'a'\nmin = '8M'"),
        event("1s", "flow = 'b'\nmin = '1M'"),
    ];
    let network = parse(&swap.concat()).network_at(Duration::MAX).unwrap();
    assert_eq!(network.flow("a").unwrap().terms.min, mbps(8));
}

#[test]
fn capacity_below_the_minimums_is_accepted_with_a_warning() {
    let text = flow("a", "min = '6M'") + &event("1s", "link = ['right', 'left']\ncapacity = '3M'");
    let [warning] = &warnings(&text)[..] else { panic!("one warning") };
    assert!(warning.starts_with("line 9: 3Mbps is not above the 6Mbps"), "{warning}");
}

#[test]
fn events_outside_a_flows_life_warn_and_early_ones_count() {
    let text = flow("a", "start = '1s'\nstop = '2s'")
        + &event("0.5s", "flow = 'a'\npeak = '2M'")
        + &event("2s", "flow = 'a'\npeak = '3M'");
    assert_eq!(warnings(&text).len(), 2);
    let network = parse(&text).network_at(Duration::from_secs(1)).unwrap();
    assert_eq!(network.flow("a").unwrap().terms.peak, mbps(2));
}

#[test]
fn a_name_can_be_used_again_after_its_flow_stops() {
    let scenario = parse(&(flow("a", "stop = '1s'") + &flow("a", "start = '3s'")));
    assert_eq!(scenario.flow_order, ["a"]);
    assert_eq!(scenario.duration, Duration::from_secs(5));
    assert_eq!(Scenario::parse(&scenario.to_toml()).unwrap(), scenario);
}

#[test]
fn a_host_with_a_capacity_gets_an_access_link_on_its_flows_routes() {
    let scenario = Scenario::parse(EVERYTHING).unwrap();
    let network = scenario.network_at(Duration::from_millis(500)).unwrap();
    let first = network.flow(&scenario.flow_order[0]).unwrap().route.links[0];
    assert_eq!(scenario.topology.ends(first), ["laptop", "a"]);
    assert_eq!(network.capacity(first), mbps(4));
    assert_eq!(scenario.topology.link(first.reverse()).port, Some(1));
}

#[test]
fn a_trace_file_is_read_through_the_callback_and_written_inline() {
    let text = format!("{LINK}[[background]]\npath = ['left', 'right']\ntrace = 't'\nstep = '1s'");
    let read_with = |content: &str| {
        let read_file = |name: &str| Ok(format!("# {name}\n{content}"));
        let mut options = ReadOptions::default();
        options.read_file = Some(&read_file);
        Scenario::read(&text, options).map(|(scenario, _)| scenario)
    };
    let scenario = read_with("1Mbps\n\n3Mbps # busy\n").unwrap();
    let Change::Add(spec) = &scenario.steps[0].change else { panic!("a start") };
    let pattern = Pattern::Trace { rates: vec![mbps(1), mbps(3)], step: Duration::from_secs(1) };
    assert_eq!(spec.traffic, Traffic::Background(pattern));
    assert_eq!(Scenario::parse(&scenario.to_toml()).unwrap(), scenario);
    assert!(read_with("1M\n7\n").unwrap_err().message.contains("t, line 3"));
    assert_eq!(Scenario::parse(&text).unwrap_err().line, Some(4));
}

#[test]
fn written_scenarios_read_back_the_same() {
    for text in tidemark_topologies::BUNDLED.iter().map(|(_, text)| *text).chain([EVERYTHING]) {
        let scenario = Scenario::parse(text).unwrap();
        assert_eq!(Scenario::parse(&scenario.to_toml()).unwrap(), scenario);
    }
}

#[test]
fn scaling_and_stretching_reach_every_rate_and_time() {
    let scenario = Scenario::parse(EVERYTHING).unwrap();
    let quantities = |scenario: &Scenario| -> (Vec<Rate>, Vec<Duration>) {
        let text = scenario.to_toml();
        let times = text.split('"').filter_map(|word| tidemark_model::units::parse_time(word).ok());
        (text.split('"').filter_map(|word| word.parse().ok()).collect(), times.collect())
    };
    let (rates, times) = quantities(&scenario);
    assert!(rates.len() > 15 && times.len() > 15);
    let tripled_rates = rates.iter().map(|rate| rate.scaled(3.0)).collect();
    let tripled_times = times.iter().map(|&time| time * 3).collect();
    assert_eq!(quantities(&scenario.scaled(3.0)), (tripled_rates, times));
    assert_eq!(quantities(&scenario.stretched(3.0)), (rates, tripled_times));
}

#[test]
fn a_scenario_rescaled_out_of_range_fails_its_check() {
    let scenario = Scenario::parse(EVERYTHING).unwrap();
    assert_eq!(scenario.scaled(10.0).check(), Ok(()));
    for wrong in [scenario.scaled(1e300), scenario.scaled(1e-9), scenario.stretched(1e300)] {
        assert!(wrong.check().is_err());
    }
}

proptest! {
    #![proptest_config(ProptestConfig {
        cases: 600,
        rng_seed: RngSeed::Fixed(1),
        ..ProptestConfig::default()
    })]

    #[test]
    fn damaged_files_are_refused_or_survive_writing(
        cuts in prop::collection::vec((0..120_usize, 0..120_usize, 0..3), 1..4),
    ) {
        let mut lines: Vec<String> = EVERYTHING.lines().map(str::to_owned).collect();
        for (a, b, how) in cuts {
            let (a, b) = (a % lines.len(), b % lines.len());
            match (how, lines[a].split_once('='), lines[b].split_once('=')) {
                (0, Some((key, _)), Some((_, value))) => lines[a] = format!("{key}={value}"),
                (1, ..) => lines.swap(a, b),
                _ => lines[a].clear(),
            }
        }
        if let Ok(scenario) = Scenario::parse(&lines.join("\n")) {
            prop_assert_eq!(Scenario::parse(&scenario.to_toml()), Ok(scenario));
        }
    }
}
