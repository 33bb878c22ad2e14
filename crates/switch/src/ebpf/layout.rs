//! How tables, registers, meters and counters lie in maps. The program and the process that fills
//! the maps both go by this. Sizes and offsets count 64-bit words.

use tidemark_proto::p4::v1::MeterConfig;

use crate::machine::Replica;
use crate::memory::Memory;
use crate::table::{Entry, Key, MatchKind, Row, Table};

#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub enum Map {
    /// For each core, a packet's fields and buffers.
    Scratch,
    /// One long value: the locks, then registers and counters. A new process takes it over.
    State,
    /// One long value: the CRC tables, then a [`List`] for each table that is not exact.
    Lists,
    /// An exact table's entries by their keys; for a list, a cache of its answers.
    Table(usize),
    /// The entries of lists by table and node, and each default entry by table and [`NONE`].
    Entries,
    /// The cells that are set, by meter and index.
    Meters,
    Sessions,
    /// Frames for the process, each behind a word that holds its port.
    Ring,
    /// What a new process needs to carry on. The program only keeps it alive.
    Journal,
}

/// No node, or no row.
pub const NONE: u64 = i32::MAX as u64;
/// In [`Map::State`]. The word after it counts how often it was taken.
pub const LOCK: usize = 0;
/// They follow it. A cell that is locked by itself takes the one at its index modulo this.
pub const CELL_LOCKS: usize = 1024;
pub const FIRST_CELL_LOCK: usize = CACHE_LINE;
/// In [`Map::Lists`]: 256 words for each.
pub const CRC16_TABLE: usize = 0;
pub const CRC32_TABLE: usize = 256;
/// A deleted node is used again after so many others, when no packet can still be reading it.
const SPARE_NODES: usize = 256;
const CACHE_LINE: usize = 8;
pub const MAX_REPLICAS: usize = 63;

/// The entries of a table with `lpm`, `ternary` or `range` keys, linked from best to worst.
#[derive(Clone, Copy)]
pub struct List {
    start: usize,
    pub nodes: usize,
    /// The next node's number, then two words for each word of the key.
    pub node_words: usize,
}

impl List {
    /// Counts the changes, and is part of the cache's key.
    pub const GENERATION: usize = 0;
    pub const HEAD: usize = 1;
    pub const LENGTH: usize = 2;
    const NODES: usize = 3;

    pub fn word(&self, word: usize) -> usize {
        self.start + word
    }

    pub fn node(&self, node: usize) -> usize {
        self.start + Self::NODES + node * self.node_words
    }
}

pub struct Layout {
    pub registers: Vec<usize>,
    /// A cell is a word of packets and a word of bytes.
    pub counters: Vec<usize>,
    pub state_words: usize,
    /// For each table; `None` if it is exact.
    pub lists: Vec<Option<List>>,
    pub list_words: usize,
    /// The action's number, the row, and the arguments.
    pub entry_words: usize,
}

impl Layout {
    pub fn new(memory: &Memory) -> Self {
        let mut state_words = FIRST_CELL_LOCK + CELL_LOCKS;
        let mut take = |words: usize| {
            let start = state_words;
            state_words += words.max(1).next_multiple_of(CACHE_LINE);
            start
        };
        let registers = memory.registers.iter();
        let registers = registers.map(|it| take(it.cells.len() * words_for(it.width))).collect();
        let counters = memory.counters.iter().map(|it| take(2 * it.cells.len())).collect();

        let mut list_words = CRC32_TABLE + 256;
        let list = |table: &Table| {
            table.key.iter().any(|it| it.kind != MatchKind::Exact).then(|| {
                let (nodes, node_words) = (table.capacity + SPARE_NODES, 1 + 2 * key_words(table));
                let list = List { start: list_words, nodes, node_words };
                list_words = list.node(nodes);
                list
            })
        };
        let lists = memory.tables.iter().map(list).collect();
        let actions = memory.tables.iter().flat_map(|table| &table.actions);
        let arguments = actions.map(|it| it.widths.iter().copied().map(words_for).sum::<usize>());
        let entry_words = 2 + arguments.max().unwrap_or(0);
        Self { registers, counters, state_words, lists, list_words, entry_words }
    }

    pub fn entry(&self, table: &Table, row: Option<Row>, entry: &Entry) -> Vec<u64> {
        let mut words = vec![entry.action as u64, row.map_or(NONE, |row| row as u64)];
        let arguments = entry.arguments.iter().zip(&table.actions[entry.action].widths);
        words.extend(arguments.flat_map(|(&value, &width)| split(value, width)));
        words.resize(self.entry_words, 0);
        words
    }
}

pub fn words_for(width: u32) -> usize {
    if width > 64 { 2 } else { 1 }
}

/// The low word comes first.
fn split(value: u128, width: u32) -> impl Iterator<Item = u64> {
    [value as u64, (value >> 64) as u64].into_iter().take(words_for(width))
}

pub fn key_words(table: &Table) -> usize {
    table.key.iter().map(|it| words_for(it.field.width)).sum()
}

/// The key in [`Map::Entries`] or [`Map::Meters`].
pub fn pair(object: usize, cell: u64) -> u64 {
    (object as u64) << 32 | cell
}

pub fn exact_key(table: &Table, key: &Key) -> Vec<u64> {
    let fields = key.patterns.iter().zip(&table.key);
    fields.flat_map(|(pattern, it)| split(pattern.low, it.field.width)).collect()
}

/// For each word of the key: a range's two ends, or else a mask and a value.
pub fn node_patterns(table: &Table, key: &Key) -> Vec<u64> {
    let mut words = Vec::new();
    for (pattern, it) in key.patterns.iter().zip(&table.key) {
        let (first, second) = match it.kind {
            MatchKind::Range if pattern.mask == 0 => (0, u128::MAX),
            MatchKind::Range => (pattern.low, pattern.high),
            _ => (pattern.mask, pattern.low),
        };
        let pairs = split(first, it.field.width).zip(split(second, it.field.width));
        words.extend(pairs.flat_map(<[u64; 2]>::from));
    }
    words
}

/// How many replicas there are, then each one's port and, above it, its instance.
pub fn session(replicas: &[Replica]) -> Vec<u64> {
    let mut words = vec![replicas.len() as u64];
    words.extend(replicas.iter().map(|it| u64::from(it.instance) << 16 | u64::from(it.port)));
    words.resize(1 + MAX_REPLICAS, 0);
    words
}

/// A meter's cell. Tokens are billionths, so that a nanosecond at any rate earns a whole number.
pub mod meter {
    pub const LOCK: usize = 0;
    pub const FILLED_AT: usize = 1;
    /// The peak bucket, then the committed one. Each has the next four words.
    pub const BUCKETS: [usize; 2] = [2, 6];
    pub const TOKENS: usize = 0;
    pub const SIZE: usize = 1;
    pub const RATE: usize = 2;
    /// A longer pause counts as this one, which fills any bucket and cannot overflow.
    pub const LONGEST_PAUSE: usize = 3;
    pub const WORDS: usize = 10;
    pub const TOKENS_PER_UNIT: i32 = 1_000_000_000;
}

/// Both buckets are full. As in BMv2, -1 stands for the largest rate or size.
pub fn meter_cell(config: MeterConfig) -> Vec<u64> {
    const MOST: u64 = 1 << 62;
    let bucket = |rate: i64, size: i64| {
        let size = u64::from(size as u32) * meter::TOKENS_PER_UNIT as u64;
        let rate = (rate as u64).min(MOST);
        [size, size, rate, MOST.checked_div(rate).unwrap_or(0)]
    };
    [&[0, 0][..], &bucket(config.pir, config.pburst), &bucket(config.cir, config.cburst)].concat()
}
