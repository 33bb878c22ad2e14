//! Any text is refused with a message, or is a scenario that can be solved and written back.

#![no_main]

use libfuzzer_sys::fuzz_target;
use tidemark_model::Scenario;

fuzz_target!(|text: &str| {
    match Scenario::parse(text) {
        Err(error) => assert!(!error.to_string().is_empty()),
        Ok(scenario) => {
            let end = scenario.last_change();
            let network = scenario.network_at(end).expect("parsing checks every change");
            tidemark_solver::solve(&network, end);

            let written = scenario.to_toml();
            let again = Scenario::parse(&written).expect("what we write, we can read");
            assert_eq!(again.to_toml(), written);
        }
    }
});
