//! What packets on different cores share: registers, meters and counters.
//!
//! BMv2 runs one packet's ingress at a time. Here a packet takes a lock at its first use of a
//! register, and keeps it to the end; [`super::registers`] has the exceptions. Counters take atomic
//! instructions, and each cell of a meter has a lock of its own. The locks are plain words, since
//! the kernel allows no look-up under one of its own.

use tidemark_ebpf::asm::{Alu, At, Atomic, Helper, If, Label, R0, R1, R2, R3, R4, R8, R9};

use super::Result;
use super::compiler::{CELL_LOCK, Compiler, HOLDS_LOCK, LOOP_RESULT, SEGMENTS, SPARE, WIRE_BYTES};
use super::layout::{CELL_LOCKS, FIRST_CELL_LOCK, LOCK, Map, meter, pair, words_for};
use crate::bits::ones;
use crate::program::Slot;

/// The kernel's limit: tens of milliseconds. After so many tries the packet is dropped.
const TRIES: i32 = 1 << 23;
const POINTED: At = At::word(R9, 0);

impl Compiler<'_> {
    /// R0 is zero if it has taken the lock that R9 points to.
    fn try_lock(&mut self) {
        self.asm.copy(R0, 0);
        self.asm.copy(R1, 1);
        self.asm.atomic(Atomic::CompareExchange, POINTED, R1);
    }

    fn lock(&mut self) -> Result<()> {
        let waiter = match self.waiter {
            Some(waiter) => waiter,
            None => self.loop_body(|this| {
                this.asm.load(R0, POINTED);
                let busy = this.asm.skip_if(R0, If::Unequal, 0);
                this.try_lock();
                this.asm.jump_if(R0, If::Unequal, 0, busy);
                this.asm.store(LOOP_RESULT, 1);
                this.asm.exit(1);
                this.asm.place(busy);
                Ok(())
            })?,
        };
        self.waiter = Some(waiter);
        self.try_lock();
        let taken = self.asm.skip_if(R0, If::Equal, 0);
        self.asm.store(LOOP_RESULT, 0);
        self.repeat(TRIES, waiter, R9);
        self.asm.load(R0, LOOP_RESULT);
        self.asm.jump_if(R0, If::Equal, 0, self.abandon);
        self.asm.place(taken);
        Ok(())
    }

    fn unlock(&mut self) {
        self.asm.copy(R1, 0);
        self.asm.atomic(Atomic::Exchange, POINTED, R1);
    }

    pub fn lock_registers(&mut self) -> Result<()> {
        self.asm.load(R1, HOLDS_LOCK);
        let held = self.asm.skip_if(R1, If::Unequal, 0);
        self.asm.word_of(R9, Map::State, LOCK);
        self.lock()?;
        self.asm.store(HOLDS_LOCK, 1);
        self.asm.load(R1, POINTED.nth(1));
        self.asm.alu(Alu::Add, R1, 1);
        self.asm.store(POINTED.nth(1), R1);
        self.asm.place(held);
        Ok(())
    }

    /// Points R9 to the lock of the cell whose index is in R8.
    fn point_to_cell_lock(&mut self) {
        self.asm.alu(Alu::And, R8, CELL_LOCKS as i32 - 1);
        self.asm.copy(R1, R8);
        self.asm.alu(Alu::Shl, R1, 3);
        self.asm.word_of(R9, Map::State, FIRST_CELL_LOCK);
        self.asm.alu(Alu::Add, R9, R1);
    }

    pub fn lock_cell(&mut self, index: Slot) -> Result<()> {
        self.get(R8, index);
        self.point_to_cell_lock();
        self.lock()?;
        self.asm.alu(Alu::Add, R8, 1);
        self.asm.store(CELL_LOCK, R8);
        Ok(())
    }

    pub fn unlock_registers(&mut self) {
        self.asm.load(R8, CELL_LOCK);
        let no_cell = self.asm.skip_if(R8, If::Equal, 0);
        self.asm.alu(Alu::Sub, R8, 1);
        self.point_to_cell_lock();
        self.unlock();
        self.asm.place(no_cell);
        self.asm.load(R1, HOLDS_LOCK);
        let free = self.asm.skip_if(R1, If::Equal, 0);
        self.asm.word_of(R9, Map::State, LOCK);
        self.unlock();
        self.asm.place(free);
    }

    /// Skips to the label that it returns unless the index in R1, from `slot`, is below `cells`.
    fn check_index(&mut self, slot: Option<Slot>, cells: usize) -> Label {
        let beyond = self.asm.skip_if(R1, If::NotBelow, cells as i32);
        if let Some(wide) = slot.filter(|&slot| self.width(slot) > 64) {
            self.get_word(R2, wide, 1);
            self.asm.jump_if(R2, If::Unequal, 0, beyond);
        }
        beyond
    }

    /// The cell whose index is in R1, of an array of one or two words to a cell.
    fn cell(&mut self, start: usize, words: usize) -> At {
        self.asm.alu(Alu::Shl, R1, 2 + words as i32);
        self.asm.word_of(R3, Map::State, start);
        self.asm.alu(Alu::Add, R3, R1);
        At::word(R3, 0)
    }

    fn register_cell(&mut self, register: u16, index: Slot) -> (At, u32, Label) {
        let array = &self.memory.registers[usize::from(register)];
        self.get(R1, index);
        let beyond = self.check_index(Some(index), array.cells.len());
        let start = self.layout.registers[usize::from(register)];
        (self.cell(start, words_for(array.width)), array.width, beyond)
    }

    /// A cell is masked as it is read, since an atomic addition cannot do it.
    pub fn read(&mut self, to: Slot, register: u16, index: Slot, mask: Slot) {
        let (cell, width, beyond) = self.register_cell(register, index);
        let mask = self.constant(mask).unwrap_or(u128::MAX) & ones(width);
        self.asm.load(R1, cell);
        self.asm.mask(R1, mask as u64, R0);
        if width > 64 {
            self.asm.load(R2, cell.nth(1));
            self.asm.mask(R2, (mask >> 64) as u64, R0);
            self.put(to, R1, R2);
        } else {
            self.put(to, R1, 0);
        }
        self.asm.place(beyond);
    }

    pub fn write(&mut self, register: u16, index: Slot, value: Slot, is_addition: bool) {
        let (cell, width, beyond) = self.register_cell(register, index);
        for word in 0..words_for(width) {
            self.get_word(R1, value, word);
            match is_addition {
                true => self.asm.atomic(Atomic::Add, cell, R1),
                false => self.asm.store(cell.nth(word), R1),
            }
        }
        self.asm.place(beyond);
    }

    /// The index is in R1.
    pub fn count(&mut self, counter: usize, index: Option<Slot>) {
        let beyond = self.check_index(index, self.memory.counters[counter].cells.len());
        let cell = self.cell(self.layout.counters[counter], 2);
        for (word, amount) in [SEGMENTS, WIRE_BYTES].into_iter().enumerate() {
            self.asm.load(R1, amount);
            self.asm.atomic(Atomic::Add, cell.nth(word), R1);
        }
        self.asm.place(beyond);
    }

    pub fn meter(&mut self, to: Slot, meter: u16, index: Slot, mask: Slot) -> Result<()> {
        let array = &self.memory.meters[usize::from(meter)];
        self.get(R1, index);
        let beyond = self.check_index(Some(index), array.cells.len());
        self.asm.number(R2, pair(meter.into(), 0));
        self.asm.alu(Alu::Or, R1, R2);
        self.asm.store(SPARE, R1);
        self.look_up(Map::Meters, SPARE);
        self.put(to, 0, 0);
        self.asm.jump_if(R0, If::Equal, 0, beyond);
        self.asm.address(R9, At::word(R0, 8 * meter::LOCK));
        self.asm.call(Helper::Nanoseconds);
        self.asm.copy(R8, R0);
        self.lock()?;
        self.fill_buckets();

        // A packet that stands for many frames passes if its first would, and pays for them all.
        let (cost, least, color) = (R3, R4, R8);
        self.asm.load(cost, if array.counts_bytes { WIRE_BYTES } else { SEGMENTS });
        self.asm.alu(Alu::Mul, cost, meter::TOKENS_PER_UNIT);
        self.asm.copy(least, cost);
        self.asm.load(R1, SEGMENTS);
        let single = self.asm.skip_if(R1, If::NotAbove, 1);
        self.asm.alu(Alu::Div, least, R1);
        self.asm.place(single);
        let colored = self.asm.label();
        self.asm.copy(color, 2);
        for bucket in meter::BUCKETS {
            let tokens = POINTED.nth(bucket + meter::TOKENS);
            self.asm.load(R1, tokens);
            self.asm.jump_if(R1, If::SignedBelow, least, colored);
            self.asm.alu(Alu::Sub, R1, cost);
            self.asm.store(tokens, R1);
            self.asm.alu(Alu::Sub, color, 1);
        }
        self.asm.place(colored);
        self.unlock();
        self.asm.mask(color, self.constant(mask).unwrap_or(u128::MAX) as u64, R0);
        self.put(to, color, 0);
        self.asm.place(beyond);
        Ok(())
    }

    /// The time is in R8. Another core may have read the clock later, and come first.
    fn fill_buckets(&mut self) {
        let asm = &mut self.asm;
        asm.load(R1, POINTED.nth(meter::FILLED_AT));
        let done = asm.skip_if(R8, If::NotAbove, R1);
        asm.store(POINTED.nth(meter::FILLED_AT), R8);
        asm.alu(Alu::Sub, R8, R1);
        for bucket in meter::BUCKETS {
            let word = |word| POINTED.nth(bucket + word);
            asm.load(R1, word(meter::LONGEST_PAUSE));
            let capped = asm.skip_if(R1, If::NotAbove, R8);
            asm.copy(R1, R8);
            asm.place(capped);
            for (alu, operand) in [(Alu::Mul, meter::RATE), (Alu::Add, meter::TOKENS)] {
                asm.load(R2, word(operand));
                asm.alu(alu, R1, R2);
            }
            asm.load(R2, word(meter::SIZE));
            let fits = asm.skip_if(R1, If::SignedNotAbove, R2);
            asm.copy(R1, R2);
            asm.place(fits);
            asm.store(word(meter::TOKENS), R1);
        }
        asm.place(done);
    }
}
