//! A compiled program in the kernel, with its maps.

use std::io;
use std::os::fd::AsRawFd;
use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;

use tidemark_ebpf::{self as ebpf, CONTEXT_BYTES, MapKind, Words};
use tidemark_proto::p4::v1::Entity;

use super::journal::Journal;
use super::lists::Linker;
use super::ports::{PROGRAM_NAME, Ports};
use crate::bits::{CRC16, CRC32, ones};
use crate::data_plane::{Change, DataPlane, Place};
use crate::ebpf::layout::{self, Layout, MAX_REPLICAS, Map, NONE, pair};
use crate::ebpf::{Compiled, INJECTED_LENGTH, INJECTED_PORT, MAX_FRAME};
use crate::memory::{Count, Memory};
use crate::table::{Entry, Key, Row, Table};

pub const STATE_NAME: &str = "tm_state";
/// The answers that each long list remembers.
const CACHED_KEYS: usize = 8192;
const SESSIONS: usize = 1024;
/// The kernel runs no frame that is too short for the IP header that it announces.
const SHORTEST_RUN: usize = 64;

pub struct Installed {
    program: ebpf::Program,
    layout: Layout,
    ports: Arc<Ports>,
    state: Words,
    lists: Words,
    journal: Journal,
    entries: ebpf::Map,
    meters: ebpf::Map,
    sessions: ebpf::Map,
    /// For each table: its map, unless it has no key; and its list, unless it is exact.
    tables: Vec<(Option<ebpf::Map>, Option<Linker>)>,
    output: Vec<u8>,
}

impl Installed {
    /// `state` and `journal` may be those of a program that is still running.
    pub fn new(
        compiled: Compiled,
        memory: &Memory,
        ports: Arc<Ports>,
        state: Words,
        journal: Journal,
    ) -> io::Result<Self> {
        let Compiled { functions, scratch_bytes, layout } = compiled;
        let lists = Words::new("tm_lists", layout.list_words)?;
        for byte in 0..256 {
            lists[layout::CRC16_TABLE + byte].store(CRC16.table()[0][byte].into(), SeqCst);
            lists[layout::CRC32_TABLE + byte].store(CRC32.table()[0][byte].into(), SeqCst);
        }
        let map = |kind, name, key_words: usize, value_words: usize, entries| {
            ebpf::Map::new(kind, name, 8 * key_words, 8 * value_words, entries)
        };
        let table = |(table, list): (&Table, &Option<layout::List>)| {
            let own = match (layout::key_words(table), list) {
                (0, _) => None,
                (key, None) => {
                    Some(map(MapKind::Hash, "tm_table", key, layout.entry_words, table.capacity)?)
                }
                (key, Some(_)) => Some(map(MapKind::Cache, "tm_cache", 1 + key, 1, CACHED_KEYS)?),
            };
            io::Result::Ok((own, list.map(|list| Linker::new(list, &lists))))
        };
        let tables: Vec<_> =
            memory.tables.iter().zip(&layout.lists).map(table).collect::<Result<_, _>>()?;
        let nodes: usize = layout.lists.iter().flatten().map(|list| list.nodes).sum();
        let entries =
            map(MapKind::Hash, "tm_entries", 1, layout.entry_words, nodes + tables.len())?;
        let cells = memory.meters.iter().map(|meter| meter.cells.len()).sum();
        let meters = map(MapKind::Hash, "tm_meters", 1, layout::meter::WORDS, cells)?;
        let sessions = map(MapKind::Hash, "tm_sessions", 1, 1 + MAX_REPLICAS, SESSIONS)?;
        let scratch = ebpf::Map::new(MapKind::PerCore, "tm_scratch", 4, scratch_bytes, 2)?;

        let program = ebpf::Program::load(PROGRAM_NAME, &functions, |map| match map {
            Map::Scratch => scratch.as_raw_fd(),
            Map::State => state.as_raw_fd(),
            Map::Lists => lists.as_raw_fd(),
            Map::Table(index) => tables[index].0.as_ref().map_or(-1, AsRawFd::as_raw_fd),
            Map::Entries => entries.as_raw_fd(),
            Map::Meters => meters.as_raw_fd(),
            Map::Sessions => sessions.as_raw_fd(),
            Map::Ring => ports.ring().as_raw_fd(),
            Map::Journal => journal.as_raw_fd(),
        })?;
        let output = vec![0; MAX_FRAME];
        Ok(Self {
            program,
            layout,
            ports,
            state,
            lists,
            journal,
            entries,
            meters,
            sessions,
            tables,
            output,
        })
    }

    fn set_entry(
        &mut self,
        index: usize,
        table: &Table,
        row: Row,
        key: &Key,
        entry: Option<&Entry>,
    ) -> io::Result<()> {
        let value = entry.map(|entry| self.layout.entry(table, Some(row), entry));
        match &mut self.tables[index] {
            (_, Some(linker)) => {
                let rank = table.rank(key, row);
                let node = [pair(index, linker.node_for(rank) as u64)];
                if value.is_none() {
                    linker.unlink(rank, &self.lists);
                }
                set(&self.entries, &node, value.as_deref())?;
                if value.is_some() {
                    linker.link(rank, &layout::node_patterns(table, key), &self.lists);
                }
                Ok(())
            }
            (Some(map), None) => set(map, &layout::exact_key(table, key), value.as_deref()),
            (None, None) => Ok(()),
        }
    }
}

fn set(map: &ebpf::Map, key: &[u64], value: Option<&[u64]>) -> io::Result<()> {
    value.map_or_else(|| map.remove(key).map(drop), |value| map.set(key, value))
}

impl DataPlane for Installed {
    fn change(&mut self, change: &Change) -> io::Result<()> {
        match *change {
            Change::Entry { index, table, row, key, entry } => {
                self.set_entry(index, table, row, key, entry)
            }
            Change::Default { index, table, entry } => {
                self.entries.set(&[pair(index, NONE)], &self.layout.entry(table, None, entry))
            }
            Change::Meter { meter, cell, config } => set(
                &self.meters,
                &[pair(meter, cell as u64)],
                config.map(layout::meter_cell).as_deref(),
            ),
            Change::Session { replicas: Some(replicas), .. } if replicas.len() > MAX_REPLICAS => {
                Err(io::Error::other(format!(
                    "a clone session has at most {MAX_REPLICAS} replicas"
                )))
            }
            Change::Session { id, replicas } => {
                set(&self.sessions, &[id.into()], replicas.map(layout::session).as_deref())
            }
        }
    }

    fn remember(&mut self, place: Place, written: Option<&Entity>) -> io::Result<()> {
        self.journal.write(place, written)
    }

    fn activate(&mut self) -> io::Result<()> {
        self.ports.attach(&mut self.program)
    }

    fn process(&mut self, port: u16, frame: &[u8], output: &mut dyn FnMut(u16, &[u8])) {
        let mut context = [0; CONTEXT_BYTES];
        for (member, value) in [(INJECTED_PORT, port.into()), (INJECTED_LENGTH, frame.len() as u32)]
        {
            context[member..][..4].copy_from_slice(&u32::to_ne_bytes(value));
        }
        let mut padded = frame.to_vec();
        padded.resize(frame.len().max(SHORTEST_RUN), 0);
        let verdict = self.program.run(&padded, &mut context, &mut self.output);
        // Clones come before the packet itself.
        self.ports.take_frames(output);
        let member = |member: usize| u32::from_ne_bytes(context.as_chunks().0[member / 4]);
        if let (Ok(0), Some(frame)) = (verdict, self.output.get(..member(INJECTED_LENGTH) as usize))
        {
            output(member(INJECTED_PORT) as u16, frame);
        }
    }

    fn register(&self, register: usize, width: u32, cell: usize) -> u128 {
        let words = layout::words_for(width);
        let cell = &self.state[self.layout.registers[register] + cell * words..][..words];
        cell.iter().rfold(0, |high, word| high << 64 | u128::from(word.load(SeqCst))) & ones(width)
    }

    fn count(&self, counter: usize, cell: usize) -> Count {
        let cell = &self.state[self.layout.counters[counter] + 2 * cell..];
        Count { packets: cell[0].load(SeqCst), bytes: cell[1].load(SeqCst) }
    }

    fn set_count(&mut self, counter: usize, cell: usize, count: Count) {
        let cell = &self.state[self.layout.counters[counter] + 2 * cell..];
        cell[0].store(count.packets, SeqCst);
        cell[1].store(count.bytes, SeqCst);
    }

    fn locks_taken(&self) -> u64 {
        self.state[layout::LOCK + 1].load(SeqCst)
    }
}
