//! A run's sending convergence, beside what its captures show.

use serde_json::Value;

/// A source's first RM packet leaves this long at most after the run's clock has started, and a
/// data packet this long after it is due, in ms, on a machine that keeps up.
const HOST_DELAY: f64 = 2.0;

/// In ms, for a scenario whose flows all start at once.
#[derive(Clone, Copy, Debug)]
pub struct Agreement {
    /// What the sources reported to `run`.
    pub reported: f64,
    /// What `analyze` found, from the first RM packet.
    pub captured: f64,
    /// The two data packets that it lies between.
    pub between: [f64; 2],
}

impl Agreement {
    /// From the JSON of `run` and of `analyze`. A figure that is null is infinite.
    pub fn new(run: &Value, analysis: &Value) -> Self {
        let ms = |seconds: &Value| seconds.as_f64().map_or(f64::INFINITY, |seconds| seconds * 1e3);
        // `analyze` counts from the last source's start, and `run` from when all should start.
        let lead = ms(&analysis["last_change_s"]);
        Self {
            reported: ms(&run["sending_convergence_s"]),
            captured: lead + ms(&analysis["sending_convergence_s"]),
            between: [0, 1].map(|end| lead + ms(&analysis["sending_convergence_range_s"][end])),
        }
    }

    /// Whether the reported time lies between those two packets.
    pub fn holds(&self) -> bool {
        let [earliest, latest] = self.between;
        latest.is_finite() && (earliest - HOST_DELAY..=latest + HOST_DELAY).contains(&self.reported)
    }
}
