//! Ingress and egress: conditions and tables.

use std::collections::HashMap;

use super::graph::{Graph, Next};
use super::{Lowering, Result, Stage, invalid, missing, number, unsupported};
use crate::bits::ones;
use crate::json;
use crate::program::{Action, Address, Entry, Field, Op, Table};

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
        let entries = source
            .entries
            .iter()
            .map(|it| {
                let values = it.match_key.iter().map(|value| &value.key);
                Ok((
                    fit(values, key.iter().map(|field| field.width))?,
                    entry(&it.action_entry, &actions)?,
                ))
            })
            .collect::<Result<_>>()?;

        // p4c wraps each run of plain statements in a table like this, which needs no look-up.
        let is_plain = is_fixed && actions.len() == 1 && default.arguments.is_empty();
        if !is_plain || source.next_tables.contains_key(HIT) {
            self.code.emit(Op::Apply { table: self.memory.tables.len() as u32 })?;
        }
        let mut lowered = Vec::new();
        let mut next = None;
        for action in actions {
            if !lowered.is_empty() {
                self.code.emit(Op::Jump(graph.label(next)))?;
            }
            let widths = action.runtime_data.iter().map(|parameter| parameter.bitwidth).collect();
            lowered.push(Action { name: action.name.clone(), widths, start: self.code.here() });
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
        let (name, capacity) = (name.clone(), source.max_size);
        self.memory.tables.push(Table { name, key, actions: lowered, capacity, entries, default });
        Ok(next)
    }

    fn key(&self, key: &json::Key, table: &str) -> Result<Field> {
        match (key.match_type.as_str(), &key.mask) {
            ("exact", None) => self.layout.named(&key.target),
            ("exact", Some(_)) => unsupported(format!("the masked key of the table `{table}`")),
            (other, _) => unsupported(format!("the `{other}` key of the table `{table}`")),
        }
    }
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
