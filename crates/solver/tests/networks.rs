//! What background traffic, demands and failures do to the fair rates.

use std::time::Duration;

use tidemark_model::{LinkId, Rate, Scenario};
use tidemark_solver::{Allocation, solve};

/// `text` on a line a - b - c of 10 Mbit/s, after `millis`.
fn fair(text: &str, millis: u64) -> Allocation {
    let line = "defaults.capacity = '10M'\nlink = [{between = ['a', 'b']}, {between = ['b', 'c']}]";
    let scenario = Scenario::parse(&format!("{line}\n{text}")).unwrap();
    let now = Duration::from_millis(millis);
    solve(&scenario.network_at(now).unwrap(), now)
}

fn summary(fair: &Allocation) -> Vec<String> {
    fair.flows().iter().map(|flow| format!("{} {}", flow.rate, flow.limit.name())).collect()
}

const TWO_FLOWS: &str = "flow = [
    {name = 'long', path = ['a', 'b', 'c'], min = '6M'},
    {name = 'short', path = ['a', 'b'], min = '2M'},
]\n";

#[test]
fn the_policy_decides_whether_a_share_comes_on_top_of_the_minimum() {
    assert_eq!(summary(&fair(TWO_FLOWS, 0)), ["6Mbps min", "4Mbps link"]);
    let on_top = fair(&format!("policy = 'min-plus-share'\n{TWO_FLOWS}"), 0);
    assert_eq!(summary(&on_top), ["7Mbps link", "3Mbps link"]);
    assert_eq!(on_top.link(LinkId(0)).level, Some(Rate::from_bps(1_000_000)));
    assert_eq!(on_top.link(LinkId(2)).level, None);
}

#[test]
fn background_goes_first_and_shrinks_minimums_that_no_longer_fit() {
    let with = |rate: &str| {
        format!(
            "{TWO_FLOWS}background = [{{path = ['a', 'b'], rate = '{rate}', on = '1s', off = '1s'}}]"
        )
    };
    assert_eq!(summary(&fair(&with("1M"), 0)), ["6Mbps min", "3Mbps link"]);
    assert_eq!(summary(&fair(&with("6M"), 0)), ["3Mbps min", "1Mbps min"]);
    assert_eq!(summary(&fair(&with("12M"), 0)), ["0bps link", "0bps link"]);
    assert_eq!(summary(&fair(&with("12M"), 1500)), ["6Mbps min", "4Mbps link"]);
}

#[test]
fn a_flow_that_is_down_gets_nothing_and_leaves_its_share() {
    let text = format!("{TWO_FLOWS}event = [{{at = '1s', link = ['b', 'c'], state = 'down'}}]");
    assert_eq!(summary(&fair(&text, 1000)), ["0bps down", "10Mbps link"]);
}

#[test]
fn a_low_demand_leaves_the_rest_to_others_but_keeps_the_minimum() {
    let text = "flow = [
        {name = 'modest', path = ['a', 'b'], demand = '1M'},
        {name = 'idle', path = ['a', 'b'], demand = '0', min = '2M'},
        {name = 'greedy', path = ['a', 'b']},
    ]";
    assert_eq!(summary(&fair(text, 0)), ["1Mbps demand", "2Mbps demand", "7Mbps link"]);
}

#[test]
fn each_of_two_links_that_fill_together_has_a_level() {
    let fair = fair("flow = [{name = 'f', from = 'a', to = 'c', weight = 2}]", 0);
    let level = Some(Rate::from_bps(5_000_000));
    assert_eq!([0, 1, 2].map(|link| fair.link(LinkId(link)).level), [level, None, level]);
}
