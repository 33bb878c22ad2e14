//! `gmm` on random networks with groups, in the simulator.

use tidemark_protocols::gmm::GMM;
use tidemark_sim::sweep::{Summary, Sweep, Tenancy};

use crate::Row;

const NETWORKS: u64 = 10_000;
const LOSSY_NETWORKS: u64 = 1_000;

pub fn measure() -> anyhow::Result<Vec<Row>> {
    let sweep = |tenancy| Sweep { tenancy, ..Sweep::exact(&GMM) };
    let grouped = sweep(Tenancy::Groups).run(0..NETWORKS);
    let lossy = sweep(Tenancy::Groups).losing(0.05).run(0..LOSSY_NETWORKS);
    let dissolved = sweep(Tenancy::Dissolved).run(0..NETWORKS);
    let millis = |summary: &Summary, share| {
        summary.quantile(share).map_or(f64::NAN, |time| time.as_secs_f64() * 1e3)
    };
    let passed = |what: &str, summary: &Summary| {
        let (passed, all) = (summary.times.len(), summary.times.len() + summary.failures.len());
        let measured = format!("{passed} of {all}; the slowest in {:.0} ms", millis(summary, 1.0));
        Row::judged(what, measured, "all", passed == all)
    };
    let [with, without] = [&grouped, &dissolved].map(|summary| millis(summary, 0.5));
    Ok(vec![
        passed("Random networks with groups and churn that end within 0.01% and stay", &grouped),
        passed("The same with 5% of control packets lost", &lossy),
        Row::judged(
            "Their median time, beside that of the same flows in no group",
            format!("{with:.1} ms against {without:.1} ms: {:.2} times", with / without),
            "3 times",
            with <= 3.0 * without,
        ),
    ])
}
