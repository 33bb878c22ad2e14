//! The top-level keys and `[tuning]`.

use super::table::{Fault, Table, choice, name};
use crate::{Policy, Scenario, Tuning};

pub const POLICIES: &[(&str, Policy)] =
    &[("gmm", Policy::Gmm), ("min-plus-share", Policy::MinPlusShare)];

const TUNING_KEYS: &[&str] = &[
    "rm_interval",
    "rm_every",
    "eager",
    "hold_increases",
    "update_interval",
    "measure_interval",
    "damping",
    "packet_size",
    "buffer",
    "control_loss",
    "controller_latency",
    "data_packets",
    "tolerance",
];

pub fn read(root: &Table, protocols: &[&str], scenario: &mut Scenario) -> Result<(), Fault> {
    let known: Vec<(&str, &str)> = protocols.iter().map(|&name| (name, name)).collect();
    let protocol = root.value("protocol", |text| match known[..] {
        [] => name(&text.to_lowercase()),
        _ => choice(text, &known).map(str::to_owned),
    })?;
    if let Some(protocol) = protocol {
        scenario.protocol = protocol;
    }
    scenario.policy = root.value("policy", |text| choice(text, POLICIES))?.unwrap_or_default();
    scenario.headroom = root.share("headroom")?.unwrap_or(scenario.headroom);
    if let Some(table) = root.table("tuning", TUNING_KEYS)? {
        scenario.tuning = tuning(&table)?;
    }
    Ok(())
}

fn tuning(table: &Table) -> Result<Tuning, Fault> {
    Ok(Tuning {
        rm_interval: table.period("rm_interval")?,
        rm_every: table.integer("rm_every", 0..=u32::MAX)?,
        eager: table.flag("eager")?,
        hold_increases: table.flag("hold_increases")?.unwrap_or_default(),
        update_interval: table.period("update_interval")?,
        measure_interval: table.period("measure_interval")?,
        damping: table.share("damping")?,
        // From an ATM cell, which the papers use, to a jumbo frame.
        packet_size: table.integer("packet_size", 53..=9000)?,
        buffer: table.period("buffer")?,
        control_loss: table.share("control_loss")?.unwrap_or_default(),
        controller_latency: table.time("controller_latency")?,
        data_packets: table.flag("data_packets")?,
        tolerance: table.share("tolerance")?,
    })
}
