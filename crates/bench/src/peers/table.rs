//! `table_update` beside the O(n) version.

use anyhow::{Result, ensure};
use rand::{RngExt, SeedableRng};
use rand_pcg::Pcg64Mcg;
use tidemark_model::{Contract, Policy, Rate, Terms, Weight};
use tidemark_protocols::Slot;
use tidemark_protocols::gmm::{LinkTable, Marking, PlainTable};

use crate::Row;
use crate::clock::{THIS_THREAD, cpu_seconds};

const FLOWS: u32 = 10_000;
/// The capacity for each flow.
const SHARE: u64 = 1_000_000;

/// A link's flows, and RM packets from them at rates on both sides of φ.
struct Workload {
    capacity: Rate,
    terms: Vec<Terms>,
    packets: Vec<(Slot, Rate)>,
}

impl Workload {
    fn new(flows: u32, packets: usize) -> Result<Self> {
        let mut rng = Pcg64Mcg::seed_from_u64(1);
        let mut terms = Vec::new();
        for _ in 0..flows {
            let min = Rate::from_bps(if rng.random() { rng.random_range(0..SHARE) } else { 0 });
            let weight = Weight::try_from(f64::from(rng.random_range(1..=4)))?;
            terms.push(Terms::new(Contract { min, peak: None, weight }, Policy::Gmm));
        }
        let packet = |_| {
            let slot = Slot(rng.random_range(0..flows));
            (slot, terms[slot.index()].clamp(Rate::from_bps(rng.random_range(0..2 * SHARE))))
        };
        let packets = (0..packets).map(packet).collect();
        Ok(Self { capacity: Rate::from_bps(SHARE * u64::from(flows)), terms, packets })
    }
}

/// Plays a workload to a table. Gives the CPU seconds for each packet, φ after each, and the marks
/// at the end. The two tables share their methods' names, and no trait.
macro_rules! play {
    ($table:ty, $workload:expr) => {{
        let Workload { capacity, terms, packets } = $workload;
        let slots = || (0..terms.len() as u32).map(Slot);
        let mut table = <$table>::new(*capacity);
        slots().for_each(|slot| table.set(slot, terms[slot.index()], Marking::Unmarked));
        table.table_update(|_| ());
        let mut levels = Vec::with_capacity(packets.len());
        let start = cpu_seconds(THIS_THREAD)?;
        for &(slot, rate) in packets {
            table.record(slot, terms[slot.index()], rate);
            table.table_update(|_| ());
            levels.push(table.advertised_rate());
        }
        let seconds = (cpu_seconds(THIS_THREAD)? - start) / packets.len() as f64;
        (seconds, levels, slots().map(|slot| table.marking(slot)).collect::<Vec<_>>())
    }};
}

pub fn measure() -> Result<Vec<Row>> {
    let workload = Workload::new(FLOWS, 50_000)?;
    let (fast, levels, marks) = play!(LinkTable, &workload);
    let (plain, plain_levels, plain_marks) = play!(PlainTable, &workload);
    ensure!(levels == plain_levels && marks == plain_marks, "the two tables disagree");
    let (larger, ..) = play!(LinkTable, &Workload::new(10 * FLOWS, 500_000)?);
    let ratio = plain / fast;
    Ok(vec![
        Row::judged(
            format!("`table_update`, {FLOWS} flows, beside the O(n) version"),
            format!(
                "{ratio:.0} times ({:.2} and {:.0} µs), same φ and marks",
                fast * 1e6,
                plain * 1e6
            ),
            "100 times",
            ratio >= 100.0,
        ),
        Row::noted(
            "`table_update`, ten times the flows",
            format!("{:.1} times the time ({:.2} µs)", larger / fast, larger * 1e6),
        ),
    ])
}
