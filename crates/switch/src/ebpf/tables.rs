//! Table look-ups. An exact table is a hash map. Any other is a list that is searched from its best
//! entry on, behind a cache of answers once it is long.

use tidemark_ebpf::asm::{Alu, At, Helper, If, Label, R0, R1, R2, R3, R4, R8, R9};

use super::compiler::{Compiler, LOOP_RESULT, LOOP_STATE, Place, SPARE};
use super::layout::{List, Map, NONE, key_words, pair, words_for};
use super::{Result, refuse};
use crate::program::{Address, Slot};
use crate::table::{MatchKind, Table};

/// A list of up to so many entries is quicker to search than the cache.
const SHORT_LIST: i32 = 12;

impl Compiler<'_> {
    pub fn apply(&mut self, index: usize, label: impl Fn(Address) -> Label) -> Result<()> {
        let table = &self.memory.tables[index];
        // The first word is for a list's generation.
        let key = self.room(Place::Key(index), 8 * (1 + key_words(table)));
        for (position, (slot, word, _)) in words_of_key(table).enumerate() {
            self.get_word(R1, slot, word);
            self.asm.store(key.nth(1 + position), R1);
        }
        let found = self.asm.label();
        if !table.key.is_empty() {
            match self.layout.lists[index] {
                Some(list) => self.search(index, list, key)?,
                None => self.look_up(Map::Table(index), key.nth(1)),
            }
            self.asm.jump_if(R0, If::Unequal, 0, found);
        }
        self.asm.copy(R1, NONE as i32);
        self.entry_at(index);
        self.asm.jump_if(R0, If::Equal, 0, self.abandon);
        self.asm.place(found);

        let entry = At::word(R9, 0);
        self.asm.copy(R9, R0);
        self.asm.load(R1, entry.nth(1));
        self.put(self.program.standard.hit, 0, 0);
        let missed = self.asm.skip_if(R1, If::Equal, NONE as i32);
        self.put(self.program.standard.hit, 1, 0);
        if let Some(counter) = table.counter {
            self.count(counter, None);
        }
        self.asm.place(missed);

        self.asm.load(R0, entry);
        for (number, action) in (0..).zip(&table.actions) {
            let other = self.asm.skip_if(R0, If::Unequal, number);
            self.note_arguments(&action.widths);
            let mut argument = entry.nth(2);
            for (slot, &width) in (self.program.arguments..).zip(&action.widths) {
                for (word, reg) in [R1, R2].into_iter().enumerate().take(words_for(width)) {
                    self.asm.load(reg, argument.nth(word));
                }
                self.put(slot as Slot, R1, R2);
                argument = argument.nth(words_for(width));
            }
            self.asm.jump(label(action.start));
            self.asm.place(other);
        }
        self.asm.jump(self.abandon);
        Ok(())
    }

    /// Looks up the entry of the node in R1.
    fn entry_at(&mut self, table: usize) {
        self.asm.number(R2, pair(table, 0));
        self.asm.alu(Alu::Or, R1, R2);
        self.asm.store(SPARE, R1);
        self.look_up(Map::Entries, SPARE);
    }

    /// Leaves the best entry's address in R0, or zero.
    fn search(&mut self, index: usize, list: List, key: At) -> Result<()> {
        let step = self.search_step(&self.memory.tables[index], list, key)?;
        let (head, length) = (At::word(R9, 0), R8);
        let (search, answered) = (self.asm.label(), self.asm.label());
        self.asm.word_of(R9, Map::Lists, list.word(0));
        self.asm.load(length, head.nth(List::LENGTH));
        self.asm.jump_if(length, If::NotAbove, SHORT_LIST, search);
        self.asm.load(R1, head.nth(List::GENERATION));
        self.asm.store(key, R1);
        self.look_up(Map::Table(index), key);
        self.asm.jump_if(R0, If::Equal, 0, search);
        self.asm.load(R1, At::word(R0, 0));
        self.asm.store(LOOP_RESULT, R1);
        self.asm.jump(answered);

        self.asm.place(search);
        self.asm.load(R1, head.nth(List::HEAD));
        self.asm.store(LOOP_STATE, R1);
        self.asm.store(LOOP_RESULT, NONE as i32);
        self.repeat(list.nodes as i32, step, R9);
        self.asm.jump_if(length, If::NotAbove, SHORT_LIST, answered);
        self.asm.map(R1, Map::Table(index));
        self.asm.address(R2, key);
        self.asm.address(R3, LOOP_RESULT);
        self.asm.copy(R4, 0);
        self.asm.call(Helper::MapUpdate);

        self.asm.place(answered);
        self.asm.load(R1, LOOP_RESULT);
        self.entry_at(index);
        Ok(())
    }

    /// Tries the node in `LOOP_STATE`, and moves on to the next unless it matches.
    fn search_step(&mut self, table: &Table, list: List, key: At) -> Result<usize> {
        if table.key.iter().any(|it| it.kind == MatchKind::Range && it.field.width > 64) {
            return refuse(format!(
                "the `range` key of over 64 bits in the table `{}`",
                table.name
            ));
        }
        self.loop_body(|this| {
            let (asm, node) = (&mut this.asm, At::word(R4, 0));
            asm.load(R0, LOOP_STATE);
            asm.jump_if(R0, If::NotBelow, list.nodes as i32, this.abandon);
            asm.copy(R1, R0);
            asm.alu(Alu::Mul, R1, 8 * list.node_words as i32);
            asm.word_of(R4, Map::Lists, list.node(0));
            asm.alu(Alu::Add, R4, R1);
            let differs = asm.label();
            for (position, (_, _, kind)) in words_of_key(table).enumerate() {
                asm.load(R1, key.nth(1 + position));
                asm.load(R2, node.nth(1 + 2 * position));
                asm.load(R3, node.nth(2 + 2 * position));
                if kind == MatchKind::Range {
                    asm.jump_if(R1, If::Below, R2, differs);
                    asm.jump_if(R1, If::Above, R3, differs);
                } else {
                    asm.alu(Alu::And, R1, R2);
                    asm.jump_if(R1, If::Unequal, R3, differs);
                }
            }
            asm.store(LOOP_RESULT, R0);
            asm.exit(1);
            asm.place(differs);
            asm.load(R1, node);
            asm.store(LOOP_STATE, R1);
            Ok(())
        })
    }
}

/// For each word of the key: its slot, which word of that it is, and how it is matched.
fn words_of_key(table: &Table) -> impl Iterator<Item = (Slot, usize, MatchKind)> {
    let fields = table.key.iter();
    fields.flat_map(|it| (0..words_for(it.field.width)).map(|word| (it.field.slot, word, it.kind)))
}
