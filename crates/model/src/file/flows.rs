//! `[[flow]]` and `[[background]]`.

use std::collections::HashSet;
use std::time::Duration;

use super::ReadFile;
use super::groups::{contract, life, sharing};
use super::table::{Fault, Table, name};
use crate::{FlowSpec, Pattern, Rate, Sharing, Traffic};

const FLOW_KEYS: &[&str] = &[
    "name", "path", "from", "to", "min", "peak", "weight", "demand", "match", "group", "lend",
    "start", "stop",
];

const BACKGROUND_KEYS: &[&str] = &[
    "name", "path", "from", "to", "start", "stop", "rate", "on", "off", "noise", "step", "seed",
    "trace", "rates",
];

/// The most rates in all the traces of a scenario, which may name one file many times.
const MAX_TRACE_RATES: usize = 4_000_000;

/// A flow or background traffic, as the file gives it.
pub struct Entry<'a> {
    pub table: Table<'a>,
    pub spec: FlowSpec,
    pub sharing: Sharing,
    pub start: Duration,
    pub stop: Option<Duration>,
}

/// In the order of the file.
pub fn read<'a>(root: &Table<'a>, read_file: Option<ReadFile>) -> Result<Vec<Entry<'a>>, Fault> {
    let flows = root.tables("flow", FLOW_KEYS)?;
    let mut entries: Vec<Entry> = flows.into_iter().map(flow).collect::<Result<_, _>>()?;
    let mut trace_rates = 0;
    for (seed, table) in (1..).zip(root.tables("background", BACKGROUND_KEYS)?) {
        let pattern = pattern(&table, seed, read_file)?;
        if let Pattern::Trace { rates, .. } = &pattern {
            trace_rates += rates.len();
        }
        if trace_rates > MAX_TRACE_RATES {
            let why = format!("the traces may have up to {MAX_TRACE_RATES} rates in all");
            return Err(table.fault("trace", why));
        }
        let mut entry = entry(table)?;
        entry.spec.traffic = Traffic::Background(pattern);
        entries.push(entry);
    }
    entries.sort_by_key(|entry| entry.table.at);
    name_the_nameless(&mut entries);
    Ok(entries)
}

fn name_the_nameless(entries: &mut [Entry]) {
    if entries.iter().all(|entry| !entry.spec.name.is_empty()) {
        return;
    }
    let taken: HashSet<String> = entries.iter().map(|entry| entry.spec.name.clone()).collect();
    let free = (1..).map(|n| format!("background-{n}")).filter(|name| !taken.contains(name));
    for (entry, name) in entries.iter_mut().filter(|entry| entry.spec.name.is_empty()).zip(free) {
        entry.spec.name = name;
    }
}

fn entry(table: Table) -> Result<Entry, Fault> {
    let spec = FlowSpec {
        name: table.value("name", name)?.unwrap_or_default(),
        from: table.value("from", name)?,
        to: table.value("to", name)?,
        path: table.list("path", name)?.unwrap_or_default(),
        ..FlowSpec::default()
    };
    let (start, stop) = life(&table, &spec.name)?;
    Ok(Entry { table, spec, sharing: Sharing::PLAIN, start, stop })
}

fn flow(table: Table) -> Result<Entry, Fault> {
    if !table.has("name") {
        return Err(table.missing("name"));
    }
    let mut entry = entry(table)?;
    entry.spec.contract = contract(&table)?;
    entry.spec.demand = table.limit("demand")?.filter(|&demand| demand < Rate::MAX);
    entry.sharing = sharing(&table)?;
    entry.spec.traffic = table.parsed("match")?.unwrap_or_default();
    Ok(entry)
}

fn pattern(table: &Table, seed: u64, read_file: Option<ReadFile>) -> Result<Pattern, Fault> {
    let rate = |key| table.parsed::<Rate>(key)?.ok_or_else(|| table.missing(key));
    let period = |key| table.period(key)?.ok_or_else(|| table.missing(key));
    let (pattern, uses): (_, &[&str]) = if table.has("trace") {
        let rates = table.value("trace", |file| trace(file, read_file))?.unwrap_or_default();
        (Pattern::Trace { rates, step: period("step")? }, &["trace", "step"])
    } else if table.has("rates") {
        let rates = table.list("rates", str::parse)?.filter(|rates| !rates.is_empty());
        let rates = rates.ok_or_else(|| table.fault("rates", "rates is empty"))?;
        (Pattern::Trace { rates, step: period("step")? }, &["rates", "step"])
    } else if table.has("noise") {
        let (mean, spread) = (rate("rate")?, rate("noise")?);
        if spread > mean {
            let why = format!("a noise of {spread} would take a rate of {mean} below zero");
            return Err(table.fault("noise", why));
        }
        let seed = table.integer("seed", 0..=u64::MAX)?.unwrap_or(seed);
        let pattern = Pattern::Noise { mean, spread, step: period("step")?, seed };
        (pattern, &["noise", "rate", "step", "seed"])
    } else if table.has("on") || table.has("off") {
        let pattern =
            Pattern::OnOff { rate: rate("rate")?, on: period("on")?, off: period("off")? };
        (pattern, &["on", "off", "rate"])
    } else {
        (Pattern::Constant(rate("rate")?), &["rate"])
    };
    let mut pattern_keys = BACKGROUND_KEYS.iter().skip_while(|&&key| key != "rate");
    match pattern_keys.find(|key| table.has(key) && !uses.contains(key)) {
        Some(key) => {
            Err(table.fault(key, format!("{key} does not go with {}", uses.join(" and "))))
        }
        None => Ok(pattern),
    }
}

/// One rate on each line. Empty lines and `#` comments do not count.
fn trace(file: &str, read_file: Option<ReadFile>) -> Result<Vec<Rate>, String> {
    let read_file = read_file
        .ok_or_else(|| format!("{file} cannot be read from here; list its rates = [...]"))?;
    let mut rates = Vec::new();
    for (number, line) in (1..).zip(read_file(file)?.lines()) {
        let text = line.split('#').next().unwrap_or_default().trim();
        if !text.is_empty() {
            rates.push(text.parse().map_err(|why| format!("{file}, line {number}: {why}"))?);
        }
    }
    if rates.is_empty() { Err(format!("{file} holds no rate")) } else { Ok(rates) }
}
