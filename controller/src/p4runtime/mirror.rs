//! What one switch's tables hold, so that a write sends only the difference.
//!
//! P4Runtime wants to be told whether a row is new, and a batch may fail in part. So the core's writes,
//! which can be repeated freely, are turned into updates here, and each update's fate is noted.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use prost::encoding::encode_varint;
use tidemark_core::{Entry, Key, Write};
use tidemark_proto::p4::v1::entity::Entity;
use tidemark_proto::p4::v1::update::Type;
use tidemark_proto::p4::v1::{self as p4};

use super::dialect::{Dialect, Rendering};
use super::errors::UpdateError;
use super::rows::{Action, RowKey, from_table_entry, to_table_entry, update};

#[derive(Default)]
pub struct Mirror {
    /// Each row, and the key that it stands for.
    held: BTreeMap<Arc<RowKey>, (Packed, Key)>,
    rows: BTreeSet<(Key, Arc<RowKey>)>,
}

/// An action in few bytes. There is one for each flow at each switch, and they are only compared.
#[derive(Clone, PartialEq, Eq)]
struct Packed(Box<[u8]>);

impl Packed {
    fn new(action: &Action) -> Self {
        let params = action.params.iter().flat_map(|&(id, value)| [id.into(), value]);
        let mut bytes = Vec::new();
        [action.id.into()].into_iter().chain(params).for_each(|it| encode_varint(it, &mut bytes));
        Self(bytes.as_slice().into())
    }
}

/// The updates that make a write.
pub struct Plan {
    pub updates: Vec<p4::Update>,
    /// For each update: its key, and unless it is a meter's, what it does to a row.
    effects: Vec<(Key, Option<RowChange>)>,
}

/// `None` deletes.
type RowChange = (Arc<RowKey>, Option<Packed>);

impl Mirror {
    /// For a switch whose tables were found to hold `entries`.
    pub fn new(entries: &[p4::TableEntry]) -> Self {
        let mut mirror = Self::default();
        for (row, action) in entries.iter().map(from_table_entry) {
            mirror.set(row.into(), action.as_ref().map(Packed::new), Key::Leftovers);
        }
        mirror
    }

    fn set(&mut self, row: Arc<RowKey>, action: Option<Packed>, key: Key) {
        if let Some((_, owner)) = self.held.remove(&row) {
            self.rows.remove(&(owner, row.clone()));
        }
        if let Some(action) = action {
            self.rows.insert((key, row.clone()));
            self.held.insert(row, (action, key));
        }
    }

    /// To be followed by [`settle`](Self::settle).
    pub fn plan(&mut self, dialect: &Dialect, write: &Write) -> Plan {
        // A row that passes from one key to another is not deleted in between.
        let (mut wanted, mut cells) = (BTreeMap::new(), Vec::new());
        for (key, _) in write {
            let old_rows = self.rows.range((*key, Arc::default())..);
            let old_rows = old_rows.take_while(|(owner, _)| owner == key);
            wanted.extend(old_rows.map(|(_, row)| (row.clone(), (None, *key))));
        }
        for (key, entry) in write {
            match entry.as_ref().map(|entry| dialect.render(entry)) {
                Some(Rendering::Rows(rows)) => {
                    let is_new =
                        |_: &&Entry| !rows.iter().any(|(row, _)| self.held.contains_key(row));
                    let preparation =
                        entry.as_ref().filter(is_new).and_then(|it| dialect.preparation(it));
                    cells.extend(preparation.map(|update| (update, (*key, None))));
                    let want = |(row, action)| (Arc::new(row), (Some(action), *key));
                    wanted.extend(rows.into_iter().map(want));
                }
                Some(Rendering::Meter(update)) => cells.push((update, (*key, None))),
                None => {}
            }
        }
        let mut steps = Vec::new();
        for (row, (action, key)) in wanted {
            let packed = action.as_ref().map(Packed::new);
            let kind = match (self.held.get(&row), &packed) {
                (Some((held, _)), Some(new)) if held == new => {
                    self.set(row, packed, key);
                    continue;
                }
                (_, None) => Type::Delete,
                (Some(_), _) => Type::Modify,
                (None, _) => Type::Insert,
            };
            let entry = Entity::TableEntry(to_table_entry(&row, action.as_ref()));
            steps.push((update(kind, entry), (key, Some((row, packed)))));
        }
        // Deletions go first, to make room.
        steps.sort_by_key(|(update, _)| update.r#type() != Type::Delete);
        let (updates, effects) = steps.into_iter().chain(cells).unzip();
        Plan { updates, effects }
    }

    /// Notes that the switch took the plan's updates, but for `failures`, which are by index. Returns
    /// what the core is to be told of those.
    pub fn settle(
        &mut self,
        plan: Plan,
        failures: &BTreeMap<usize, UpdateError>,
    ) -> Vec<(Key, String)> {
        let mut refused = Vec::new();
        for (index, (key, row)) in plan.effects.into_iter().enumerate() {
            match (failures.get(&index), row) {
                (Some(error), row) => {
                    // Only this key is offered again, so it answers for a row that it failed to take.
                    if let Some((row, _)) = row {
                        let old = self.held.get(&row).map(|(action, _)| action.clone());
                        self.set(row, old, key);
                    }
                    refused.push((key, error.to_string()));
                }
                (None, Some((row, action))) => self.set(row, action, key),
                (None, None) => {}
            }
        }
        refused
    }
}
