//! Packets per CPU second through `gmm`, in the embedded switch and in BMv2.
//!
//! BMv2 cannot be called as a function. Its nearest to "in process" is to read its packets from a
//! capture file, and there it is credited with every packet that it reads, even one that it drops.

#[cfg(target_os = "linux")]
mod hosts;
mod workload;

use std::hint::black_box;
use std::time::Duration;

use anyhow::{Result, ensure};

use crate::Row;
use crate::clock::{THIS_THREAD, cpu_seconds};
use workload::{NEAR, Workload};

const PACKETS_IN_PROCESS: usize = 2_000_000;

pub fn measure() -> Result<Vec<Row>> {
    let mut rows = Vec::new();
    for workload in [Workload::data()?, Workload::rm()?] {
        let what = |how: &str| format!("Embedded switch beside BMv2, {}, {how}", workload.name);
        let ours = in_process(&workload)?;
        #[cfg(not(target_os = "linux"))]
        rows.push(Row::noted(what("in process"), format!("{ours:.0} packets per CPU second")));
        #[cfg(target_os = "linux")]
        match hosts::lacking() {
            Some(lacking) => {
                let measured =
                    format!("{ours:.0} packets per CPU second; the comparison needs {lacking}");
                rows.push(Row::noted(what("in process"), measured));
                rows.push(Row::skipped(what("over veth"), &format!("needs {lacking}")));
            }
            None => {
                rows.push(compared(
                    what("in process"),
                    ours,
                    hosts::bmv2_from_file(&workload)?,
                    10.0,
                ));
                let (ours, bmv2) =
                    (hosts::embedded_on_veth(&workload)?, hosts::bmv2_on_veth(&workload)?);
                rows.push(compared(what("over veth"), ours, bmv2, 3.0));
            }
        }
    }
    Ok(rows)
}

fn compared(what: String, ours: f64, bmv2: f64, target: f64) -> Row {
    let ratio = ours / bmv2;
    let measured = format!("{ratio:.1} times ({ours:.0} and {bmv2:.0} packets per CPU second)");
    Row::judged(what, measured, &format!("{target} times"), ratio >= target)
}

fn in_process(workload: &Workload) -> Result<f64> {
    let mut device = tidemark_switch::Device::new(&workload.pipeline)?;
    workload.updates.iter().try_for_each(|update| device.write(update))?;
    let mut forwarded = 0;
    let start = cpu_seconds(THIS_THREAD)?;
    for frame in workload.frames.iter().cycle().take(PACKETS_IN_PROCESS) {
        device.process_with(NEAR, frame, Duration::ZERO, |_, frame| {
            black_box(frame);
            forwarded += 1;
        });
    }
    let spent = cpu_seconds(THIS_THREAD)? - start;
    ensure!(forwarded == PACKETS_IN_PROCESS, "the switch forwarded only {forwarded} packets");
    Ok(forwarded as f64 / spent)
}
