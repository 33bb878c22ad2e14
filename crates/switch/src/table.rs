//! A match-action table: its entries, and the search for the best one.
//!
//! Entries with the same masks share a hash table, so a look-up costs one probe for each set of
//! masks in use, however many entries there are.

use std::cmp::Reverse;
use std::collections::{BTreeMap, BTreeSet};

use rustc_hash::FxHashMap;

use crate::bits::ones;
use crate::program::{Address, Field};

#[derive(Clone, Copy, PartialEq)]
pub enum MatchKind {
    Exact,
    Lpm,
    Ternary,
    Range,
    Optional,
}

#[derive(Clone, Copy)]
pub struct KeyField {
    pub field: Field,
    pub kind: MatchKind,
}

/// What every kind of match comes to: `low <= value & mask <= high`.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub struct Pattern {
    pub low: u128,
    pub high: u128,
    pub mask: u128,
}

impl Pattern {
    pub const ANY: Self = Self::masked(0, 0);

    pub const fn masked(value: u128, mask: u128) -> Self {
        Self { low: value & mask, high: value & mask, mask }
    }

    pub fn exact(value: u128, width: u32) -> Self {
        Self::masked(value, ones(width))
    }

    /// `length` must not exceed `width`.
    pub fn prefix(value: u128, length: u32, width: u32) -> Self {
        Self::masked(value, ones(width) & !ones(width - length))
    }

    pub fn range(low: u128, high: u128, width: u32) -> Self {
        if (low, high) == (0, ones(width)) {
            Self::ANY
        } else {
            Self { low, high, mask: ones(width) }
        }
    }

    fn admits(&self, value: u128) -> bool {
        (self.low..=self.high).contains(&(value & self.mask))
    }

    /// The bits that are the same in every value that matches.
    fn fixed_bits(&self) -> u128 {
        if self.low == self.high { self.mask } else { 0 }
    }
}

/// What tells one entry from another.
#[derive(Clone, PartialEq, Eq, PartialOrd, Ord)]
pub struct Key {
    pub patterns: Box<[Pattern]>,
    /// The higher wins. It is 0 in a table that has no priorities.
    pub priority: i32,
}

#[derive(Clone)]
pub struct Action {
    pub name: String,
    pub widths: Vec<u32>,
    pub start: Address,
}

#[derive(Clone)]
pub struct Entry {
    /// An index into [`Table::actions`].
    pub action: usize,
    pub arguments: Box<[u128]>,
    /// What the controller stored with it.
    pub note: Vec<u8>,
}

/// An entry's place, below [`Table::capacity`], which it keeps until it is deleted.
pub type Row = usize;

/// Of two entries that match, the greater wins. As in BMv2, a tie goes to the lower row.
pub type Rank = (i64, Reverse<Row>);

type Buckets = FxHashMap<Box<[u128]>, Vec<Rank>>;

#[derive(Clone)]
pub struct Table {
    pub name: String,
    pub key: Vec<KeyField>,
    pub actions: Vec<Action>,
    pub capacity: usize,
    pub default: Entry,
    /// The direct counter, which has a cell for each row.
    pub counter: Option<usize>,
    rows: Vec<Option<(Key, Entry)>>,
    vacant: BTreeSet<Row>,
    by_key: BTreeMap<Key, Row>,
    /// For each set of masks, the entries by their masked values, best first.
    by_masks: Vec<(Box<[u128]>, Buckets)>,
}

impl Table {
    pub fn new(name: String, key: Vec<KeyField>, capacity: usize, default: Entry) -> Self {
        let (actions, counter, rows, vacant, by_key, by_masks) = Default::default();
        Self { name, key, actions, capacity, default, counter, rows, vacant, by_key, by_masks }
    }

    pub fn has_priorities(&self) -> bool {
        self.key.iter().any(|it| !matches!(it.kind, MatchKind::Exact | MatchKind::Lpm))
    }

    pub fn is_full(&self) -> bool {
        self.by_key.len() >= self.capacity
    }

    pub fn row_of(&self, key: &Key) -> Option<Row> {
        self.by_key.get(key).copied()
    }

    /// The rows in use, in the order of their keys.
    pub fn rows(&self) -> impl Iterator<Item = Row> {
        self.by_key.values().copied()
    }

    /// `row` must be in use.
    pub fn at(&self, row: Row) -> &(Key, Entry) {
        self.rows[row].as_ref().expect("the row is in use")
    }

    pub fn rank(&self, key: &Key, row: Row) -> Rank {
        let bits = || key.patterns.iter().map(|it| i64::from(it.mask.count_ones())).sum();
        (if self.has_priorities() { key.priority.into() } else { bits() }, Reverse(row))
    }

    /// The row of the entry with this key, or else the lowest that is vacant.
    pub fn row_for(&self, key: &Key) -> Row {
        self.row_of(key).or(self.vacant.first().copied()).unwrap_or(self.rows.len())
    }

    /// `row` must be vacant, or hold this key.
    pub fn set(&mut self, row: Row, key: Key, entry: Entry) {
        self.vacant.extend(self.rows.len()..=row);
        self.rows.resize(self.rows.len().max(row + 1), None);
        if self.vacant.remove(&row) {
            self.index(row, &key);
        }
        self.rows[row] = Some((key, entry));
    }

    fn index(&mut self, row: Row, key: &Key) {
        let (rank, (masks, values)) = (self.rank(key, row), hashed(key));
        let known = self.by_masks.iter().position(|(known, _)| *known == masks);
        let group = known.unwrap_or_else(|| {
            self.by_masks.push((masks, Buckets::default()));
            self.by_masks.len() - 1
        });
        let bucket = self.by_masks[group].1.entry(values).or_default();
        bucket.insert(bucket.partition_point(|&other| other > rank), rank);
        self.by_key.insert(key.clone(), row);
    }

    pub fn remove(&mut self, key: &Key) {
        let Some(row) = self.by_key.remove(key) else { return };
        self.rows[row] = None;
        self.vacant.insert(row);
        let (masks, values) = hashed(key);
        self.by_masks.retain_mut(|(known, buckets)| {
            if let Some(bucket) = buckets.get_mut(&values).filter(|_| *known == masks) {
                bucket.retain(|&(_, Reverse(other))| other != row);
                if bucket.is_empty() {
                    buckets.remove(&values);
                }
            }
            !buckets.is_empty()
        });
    }

    /// The best entry for a packet's fields, which `value` reads. `probe` is room to work in.
    #[inline]
    pub fn look_up(&self, value: impl Fn(Field) -> u128, probe: &mut Vec<u128>) -> Option<Row> {
        let values = || self.key.iter().map(|it| value(it.field));
        let admits = |&&(_, Reverse(row)): &&Rank| {
            self.at(row).0.patterns.iter().zip(values()).all(|(it, value)| it.admits(value))
        };
        let best_of_each = self.by_masks.iter().filter_map(|(masks, buckets)| {
            probe.clear();
            probe.extend(values().zip(masks).map(|(value, mask)| value & mask));
            buckets.get(probe.as_slice())?.iter().find(admits)
        });
        best_of_each.max().map(|&(_, Reverse(row))| row)
    }
}

/// The masks and the values by which a key is found.
fn hashed(key: &Key) -> (Box<[u128]>, Box<[u128]>) {
    let each = |part: fn(&Pattern) -> u128| key.patterns.iter().map(part).collect();
    (each(Pattern::fixed_bits), each(|it| it.low & it.fixed_bits()))
}
