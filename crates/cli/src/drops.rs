//! Saying what was dropped, and where.

use tidemark_proto::control::v1::{FlowStatus, SwitchStatus};

/// Such as `12 dropped at h1, 3 policed at sw1`, if it has lost any.
pub fn losses(flow: &FlowStatus) -> Option<String> {
    let first = flow.path.first().map_or("", String::as_str);
    let places = [
        (flow.host_dropped_packets, format!("dropped at {}", flow.from)),
        (flow.policed_packets.unwrap_or(0), format!("policed at {first}")),
    ];
    listed(places.into_iter())
}

/// Such as `3 policed, 1 no route`, if it has dropped any.
pub fn causes(switch: &SwitchStatus) -> Option<String> {
    let mut causes: Vec<_> = switch.dropped_packets.iter().collect();
    causes.sort_unstable();
    listed(causes.into_iter().map(|(cause, &packets)| (packets, cause.replace('_', " "))))
}

fn listed(counts: impl Iterator<Item = (u64, String)>) -> Option<String> {
    let counts = counts.filter(|&(packets, _)| packets > 0);
    counts.map(|(packets, what)| format!("{packets} {what}")).reduce(|all, one| all + ", " + &one)
}
