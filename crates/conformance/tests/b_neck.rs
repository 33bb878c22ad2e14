//! What `b-neck` alone promises.

use std::fmt::Write;
use std::time::Duration;

use tidemark_conformance::{assert_converges, parse, protocol};
use tidemark_sim::sweep::Sweep;
use tidemark_sim::{Options, observe};

#[test]
fn nothing_is_sent_once_rates_are_stable() {
    let sweep = Sweep::exact(protocol("b-neck"));
    for (sweep, seed) in (0..100).flat_map(|seed| [(sweep, seed), (sweep.losing(0.05), seed)]) {
        let (mut scenario, options) =
            (sweep.scenario(seed), Options { seed, ..Options::default() });
        let messages = |scenario: &_| {
            let outcome = observe(scenario, &options).unwrap();
            [outcome.trace.control_packets, outcome.reports, outcome.commands]
        };
        let when_stable = messages(&scenario);
        scenario.duration += Duration::from_secs(3600);
        assert_eq!(messages(&scenario), when_stable, "seed {seed}");
    }
}

/// The far flows find their bottlenecks one by one, and each raises B on the first link by a step.
/// The paper has every near flow probe again at each step.
#[test]
fn flows_do_not_probe_at_every_step_of_a_rising_level() {
    const FLOWS: u64 = 100;
    let link = |text: &mut String, ends: [String; 2], capacity: &str, delay: u64| {
        writeln!(text, "[[link]]\nbetween = {ends:?}\ncapacity = '{capacity}'").unwrap();
        writeln!(text, "delay = '{delay}ms'").unwrap();
    };
    let mut text = "duration = '10s'\n[tuning]\ndata_packets = false\n".to_owned();
    link(&mut text, ["x".into(), "y".into()], "1Gbps", 1);
    for n in 1..=FLOWS {
        link(&mut text, ["y".into(), format!("z{n}")], "1Mbps", 1);
        link(&mut text, [format!("z{n}"), format!("w{n}")], "1Gbps", 10 * n);
        writeln!(text, "[[flow]]\nname = 'slow{n}'\npath = ['y', 'z{n}', 'w{n}']").unwrap();
        writeln!(text, "[[flow]]\nname = 'far{n}'\npath = ['x', 'y', 'z{n}']").unwrap();
        writeln!(text, "[[flow]]\nname = 'near{n}'\npath = ['x', 'y']").unwrap();
    }
    let trace = assert_converges(&parse(&text, "b-neck"), &Options::default()).trace;
    assert!(trace.control_packets < FLOWS * FLOWS, "{} packets", trace.control_packets);
}
