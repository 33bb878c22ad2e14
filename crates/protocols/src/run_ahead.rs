//! What an agent and a switch's meter must agree on, for an application that wants more than it has
//! asked for.

use std::time::Duration;

/// The longest that it runs ahead of its grant: until its agent has noticed, and the network has
/// answered. Holding increases back adds two round trips to the answer's one.
pub fn run_ahead_time(round_trip: Duration) -> Duration {
    round_trip * 3 + Duration::from_millis(70)
}
