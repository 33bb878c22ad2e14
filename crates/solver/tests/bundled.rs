//! The solver against rates from the papers' tables and from exact arithmetic.

use std::collections::BTreeMap;

use tidemark_model::Scenario;
use tidemark_model::units::parse_time;
use tidemark_solver::solve;

type Rates = BTreeMap<String, u64>;

#[test]
fn bundled_scenarios_get_their_expected_rates_to_the_bit() {
    let expected: BTreeMap<String, BTreeMap<String, Rates>> =
        serde_json::from_str(tidemark_topologies::EXPECTED_RATES).unwrap();
    assert!(expected.len() >= 15);
    for (name, times) in expected {
        let scenario = Scenario::parse(tidemark_topologies::named(&name).unwrap()).unwrap();
        for (time, rates) in times {
            let now =
                if time == "end" { scenario.last_change() } else { parse_time(&time).unwrap() };
            let fair = solve(&scenario.network_at(now).unwrap(), now);
            let found: Rates =
                fair.flows().iter().map(|flow| (flow.name.clone(), flow.rate.bps())).collect();
            assert_eq!(found, rates, "{name} at {time}");
        }
    }
}
