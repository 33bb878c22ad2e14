//! Ingress and egress: conditions and tables.

use std::collections::HashMap;

use super::graph::{Graph, Next};
use super::{Lowering, Result, Stage, invalid, missing, number, unsupported};
use crate::bits::ones;
use crate::json;
use crate::program::{Address, Op};
use crate::table::{Action, Entry, Key, KeyField, MatchKind, Pattern, Table};

const HIT: &str = "__HIT__";
const MISS: &str = "__MISS__";

#[derive(Clone, Copy)]
enum Step<'a> {
    Table(&'a json::Table),
    If(&'a json::Conditional),
}

impl<'a> Step<'a> {
    fn successors(self) -> Vec<Next<'a>> {
        match self {
            Self::If(it) => vec![it.false_next.as_deref(), it.true_next.as_deref()],
            Self::Table(table) => {
                let mut next: Vec<_> = table.next_tables.values().map(Option::as_deref).collect();
                next.sort();
                next
            }
        }
    }
}

impl<'a> Lowering<'a> {
    pub fn control(&mut self, name: &str, stage: Stage) -> Result<Address> {
        self.stage = stage;
        let control = self.source.pipelines.iter().find(|control| control.name == name);
        let control = control.ok_or_else(|| missing("control", name))?;
        let tables = control.tables.iter().map(|it| (it.name.as_str(), Step::Table(it)));
        let conditions = control.conditionals.iter().map(|it| (it.name.as_str(), Step::If(it)));
        let steps: HashMap<_, _> = tables.chain(conditions).collect();
        let successors = |name: &str| steps.get(name).map(|step| step.successors());
        let first = control.init_table.as_deref();
        let graph = Graph::new("table or condition", first, successors, &mut self.code)?;

        let start = self.code.here();
        for (position, &name) in graph.order.iter().enumerate() {
            self.code.place(graph.label(Some(name)));
            let next = match steps[name] {
                Step::Table(table) => self.table(table, &graph)?,
                Step::If(condition) => {
                    self.code.start_statement();
                    let otherwise = graph.label(condition.false_next.as_deref());
                    self.branch(&condition.expression, false, otherwise)?;
                    condition.true_next.as_deref()
                }
            };
            graph.leave(position, next, &mut self.code)?;
        }
        graph.finish(&mut self.code)?;
        Ok(start)
    }

    /// Returns where to go on after the last action.
    fn table(&mut self, source: &'a json::Table, graph: &Graph<'a>) -> Result<Next<'a>> {
        let name = &source.name;
        if source.kind != "simple" {
            return unsupported(format!("the action profile of the table `{name}`"));
        } else if source.support_timeout {
            return unsupported(format!("the idle timeout of the table `{name}`"));
        }
        let action = |id| self.actions.get(id).copied().ok_or_else(|| missing("action", id));
        let actions = source.action_ids.iter().map(action).collect::<Result<Vec<_>>>()?;
        let Some(default) = &source.default_entry else {
            return invalid(format!("the table `{name}` has no default action"));
        };
        let is_fixed = source.key.is_empty() && default.action_entry_const;
        let default = entry(default, &actions)?;
        let key = source.key.iter().map(|key| self.key(key, name)).collect::<Result<Vec<_>>>()?;
        let mut table = Table::new(name.clone(), key, capacity(source), default);
        let mut counters = self.source.counter_arrays.iter();
        table.counter = counters.position(|counter| counter.binding.as_ref() == Some(name));
        for it in &source.entries {
            let key = constant_key(it, &table)?;
            table.set(table.row_for(&key), key, entry(&it.action_entry, &actions)?);
        }

        // p4c wraps each run of plain statements in a table like this, which needs no look-up.
        let is_plain = is_fixed && actions.len() == 1 && table.default.arguments.is_empty();
        if !is_plain || source.next_tables.contains_key(HIT) {
            self.code.emit(Op::Apply { table: self.memory.tables.len() as u32 })?;
        }
        let mut next = None;
        for action in actions {
            if !table.actions.is_empty() {
                self.code.emit(Op::Jump(graph.label(next)))?;
            }
            let widths = action.runtime_data.iter().map(|parameter| parameter.bitwidth).collect();
            table.actions.push(Action {
                name: action.name.clone(),
                widths,
                start: self.code.here(),
            });
            self.action(action)?;
            let after = |case: &str| match source.next_tables.get(case) {
                Some(next) => Ok(next.as_deref()),
                None => invalid(format!("the table `{name}` does not say what follows `{case}`")),
            };
            next = if source.next_tables.contains_key(HIT) {
                self.branch_on(self.layout.standard.hit, true, graph.label(after(HIT)?))?;
                after(MISS)?
            } else {
                after(&action.name)?
            };
        }
        self.memory.tables.push(table);
        Ok(next)
    }

    fn key(&self, key: &json::Key, table: &str) -> Result<KeyField> {
        let kind = match key.match_type.as_str() {
            _ if key.mask.is_some() => {
                return unsupported(format!("the masked key of the table `{table}`"));
            }
            "exact" => MatchKind::Exact,
            "lpm" => MatchKind::Lpm,
            // p4c writes `optional` so too.
            "ternary" => MatchKind::Ternary,
            "range" => MatchKind::Range,
            other => return unsupported(format!("the `{other}` key of the table `{table}`")),
        };
        Ok(KeyField { field: self.layout.named(&key.target)?, kind })
    }
}

pub fn capacity(table: &json::Table) -> usize {
    table.max_size.max(table.entries.len())
}

fn constant_key(source: &json::Entry, table: &Table) -> Result<Key> {
    if source.match_key.len() != table.key.len() {
        return invalid(format!("an entry of `{}` has the wrong number of fields", table.name));
    }
    let pattern = |(given, KeyField { field, kind }): (&json::KeyValue, &KeyField)| {
        let (width, value) = (field.width, |text| Ok(number(text)? & ones(field.width)));
        Ok(match kind {
            MatchKind::Exact => Pattern::exact(value(&given.key)?, width),
            MatchKind::Lpm => {
                Pattern::prefix(value(&given.key)?, given.prefix_length.min(width), width)
            }
            MatchKind::Range => Pattern::range(value(&given.start)?, value(&given.end)?, width),
            _ => Pattern::masked(value(&given.key)?, value(&given.mask)?),
        })
    };
    // BMv2 turns its own order round in this way for P4Runtime.
    let priority = if table.has_priorities() { i32::MAX - i32::from(source.priority) } else { 0 };
    let patterns = source.match_key.iter().zip(&table.key).map(pattern).collect::<Result<_>>()?;
    Ok(Key { patterns, priority })
}

fn entry(source: &json::ActionEntry, actions: &[&json::Action]) -> Result<Entry> {
    let action = actions.iter().position(|action| action.id == source.action_id);
    let action = action.ok_or_else(|| missing("action", source.action_id))?;
    let widths = actions[action].runtime_data.iter().map(|parameter| parameter.bitwidth);
    Ok(Entry { action, arguments: fit(source.action_data.iter(), widths)?, note: Vec::new() })
}

fn fit<'a>(
    values: impl ExactSizeIterator<Item = &'a String>,
    widths: impl ExactSizeIterator<Item = u32>,
) -> Result<Box<[u128]>> {
    if values.len() != widths.len() {
        return invalid(format!(
            "an entry has {} values for {} places",
            values.len(),
            widths.len()
        ));
    }
    values.zip(widths).map(|(value, width)| Ok(number(value)? & ones(width))).collect()
}
