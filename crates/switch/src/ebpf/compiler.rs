//! What all parts of the compiler share: places in scratch memory, slots, and loops.

use std::collections::HashMap;
use std::mem;

use tidemark_ebpf::asm::{At, Helper, If, Label, R1, R2, R3, R4, R6, R7, R9, Reg, STACK, Source};

use super::flow::Flow;
use super::layout::{Layout, Map, words_for};
use super::registers::Registers;
use super::{MAX_FRAME, Result};
use crate::memory::Memory;
use crate::program::{Program, Slot};

pub type Asm = tidemark_ebpf::asm::Asm<Map>;

/// Point to the packet's scratch memory and to its `struct __sk_buff`, throughout.
pub const SCRATCH: Reg = R6;
pub const SKB: Reg = R7;

const fn scratch(word: usize) -> At {
    At::word(SCRATCH, 8 * word)
}

/// The packet's bytes; its bytes once it is cut into frames; and how many frames those are.
pub const LENGTH: At = scratch(0);
pub const WIRE_BYTES: At = scratch(1);
pub const SEGMENTS: At = scratch(2);
pub const INGRESS_PORT: At = scratch(3);
pub const HOLDS_LOCK: At = scratch(4);
/// Two words by which a loop's body and its caller talk.
pub const LOOP_STATE: At = scratch(5);
pub const LOOP_RESULT: At = scratch(6);
/// Two words for whatever is needed only for a moment.
pub const SPARE: At = scratch(7);
/// One more than the number of the cell lock that the packet holds, or zero.
pub const CELL_LOCK: At = scratch(9);
const FIXED_WORDS: usize = 10;

/// What a loop's body gets from its caller: a pointer of the caller's choice, and the two registers.
const PASSED: At = At::word(STACK, 24usize.wrapping_neg());

#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub enum Place {
    Slot(Slot),
    /// A header's bytes, and where in the packet they were found.
    Bytes(usize),
    Origin(usize),
    /// How many bytes the parser has taken, and how many the deparser gives.
    Parsed,
    Emitted,
    EgressPort,
    Replica,
    Key(usize),
    HashInput(u32),
}

pub struct Compiler<'a> {
    pub program: &'a Program,
    pub memory: &'a Memory,
    pub flow: &'a Flow,
    pub registers: Registers,
    pub layout: &'a Layout,
    /// The function that is being written.
    pub asm: Asm,
    /// Where that function gives the packet up.
    pub abandon: Label,
    /// A clone has places of its own, so that the packet's are kept.
    pub in_clone: bool,
    /// Room for a port's number and a whole frame.
    pub buffer: At,
    /// The most that the deparser's headers can take.
    pub header_bytes: usize,
    /// The loop that waits for a lock, once it has been written.
    pub waiter: Option<usize>,
    constants: HashMap<Slot, u128>,
    /// Of the values last given to arguments and intermediate results.
    widths: HashMap<Slot, u32>,
    places: HashMap<(bool, Place), At>,
    scratch_bytes: usize,
    functions: Vec<Asm>,
}

impl<'a> Compiler<'a> {
    pub fn new(
        program: &'a Program,
        memory: &'a Memory,
        flow: &'a Flow,
        layout: &'a Layout,
    ) -> Self {
        let header_bytes = program.emitted.iter().map(|&it| program.headers[it].longest()).sum();
        let mut asm = Asm::default();
        let (widths, places, functions) = Default::default();
        Self {
            program,
            memory,
            flow,
            registers: Registers::find(program, memory, flow),
            layout,
            abandon: asm.label(),
            asm,
            in_clone: false,
            buffer: scratch(FIXED_WORDS),
            header_bytes,
            waiter: None,
            constants: program.constants.iter().map(|&(value, slot)| (slot, value)).collect(),
            widths,
            places,
            scratch_bytes: 8 * (FIXED_WORDS + 3 + header_bytes.div_ceil(8))
                + MAX_FRAME.max(header_bytes),
            functions,
        }
    }

    pub fn finish(mut self) -> (Vec<Asm>, usize) {
        self.functions.push(self.asm);
        (self.functions, self.scratch_bytes)
    }

    /// `bytes` counts the first time that a place is asked for.
    pub fn room(&mut self, place: Place, bytes: usize) -> At {
        *self.places.entry((self.in_clone, place)).or_insert_with(|| {
            let start = self.scratch_bytes;
            self.scratch_bytes += bytes.next_multiple_of(8);
            At::word(SCRATCH, start)
        })
    }

    pub fn word(&mut self, place: Place) -> At {
        self.room(place, 8)
    }

    /// Its low word. The high one follows if it may be needed.
    pub fn slot(&mut self, slot: Slot) -> At {
        let words = self.program.widths.get(usize::from(slot)).map_or(2, |&it| words_for(it));
        self.room(Place::Slot(slot), 8 * words)
    }

    pub fn constant(&self, slot: Slot) -> Option<u128> {
        self.constants.get(&slot).copied()
    }

    /// The slot's value is below 2 to this power.
    pub fn width(&self, slot: Slot) -> u32 {
        let of_constant = self.constant(slot).map(|value| u128::BITS - value.leading_zeros());
        let of_field = self.program.widths.get(usize::from(slot));
        of_constant.or(of_field.or(self.widths.get(&slot)).copied()).unwrap_or(u128::BITS)
    }

    /// An intermediate result is used before any jump lands, so the order of the code tells its width.
    pub fn note_width(&mut self, slot: Slot, width: u32) {
        self.widths.insert(slot, width);
    }

    /// Loads the slot's low word (0) or its high one (1).
    pub fn get_word(&mut self, to: Reg, slot: Slot, word: usize) {
        if let Some(value) = self.constant(slot) {
            self.asm.number(to, (value >> (64 * word)) as u64);
        } else if word >= words_for(self.width(slot)) {
            self.asm.copy(to, 0);
        } else {
            let at = self.slot(slot).nth(word);
            self.asm.load(to, at);
        }
    }

    pub fn get(&mut self, to: Reg, slot: Slot) {
        self.get_word(to, slot, 0);
    }

    /// The low word as an operand, in `spare` unless it is a short constant.
    pub fn source(&mut self, slot: Slot, spare: Reg) -> Source {
        if let Some(value) = self.constant(slot) {
            return self.asm.operand(value as u64, spare);
        }
        self.get(spare, slot);
        spare.into()
    }

    pub fn put(&mut self, slot: Slot, low: impl Into<Source>, high: impl Into<Source>) {
        let at = self.slot(slot);
        self.asm.store(at, low);
        if self.width(slot) > 64 {
            self.asm.store(at.nth(1), high);
        }
    }

    /// Skips what follows, up to the label that it returns, if the slot holds zero.
    pub fn skip_unless(&mut self, slot: Slot) -> Label {
        if self.constant(slot).is_some_and(|value| value != 0) {
            return self.asm.label();
        }
        self.get(R1, slot);
        self.asm.skip_if(R1, If::Equal, 0)
    }

    /// Leaves the value's address in R0, or zero.
    pub fn look_up(&mut self, map: Map, key: At) {
        self.asm.map(R1, map);
        self.asm.address(R2, key);
        self.asm.call(Helper::MapLookup);
    }

    /// Calls a helper whose first argument is the packet.
    pub fn call_on_packet(&mut self, helper: Helper) {
        self.asm.copy(R1, SKB);
        self.asm.call(helper);
    }

    /// Makes a loop's body, and returns its number. It starts with the round in R1 and the caller's
    /// pointer in R9, and ends the loop if it exits with 1 or abandons the packet.
    pub fn loop_body(&mut self, write: impl FnOnce(&mut Self) -> Result<()>) -> Result<usize> {
        let mut asm = Asm::default();
        let abandon = mem::replace(&mut self.abandon, asm.label());
        let caller = mem::replace(&mut self.asm, asm);
        for (index, reg) in [R9, SCRATCH, SKB].into_iter().enumerate() {
            self.asm.load(reg, At::word(R2, 0).nth(index));
        }
        write(self)?;
        self.asm.exit(0);
        self.asm.place(mem::replace(&mut self.abandon, abandon));
        self.asm.exit(1);
        self.functions.push(mem::replace(&mut self.asm, caller));
        Ok(self.functions.len() - 1)
    }

    /// Runs a body at most `rounds` times. The verifier checks it once, not once for each round.
    pub fn repeat(&mut self, rounds: impl Into<Source>, body: usize, pointer: Reg) {
        for (index, reg) in [pointer, SCRATCH, SKB].into_iter().enumerate() {
            self.asm.store(PASSED.nth(index), reg);
        }
        self.asm.copy(R1, rounds);
        self.asm.function(R2, body);
        self.asm.address(R3, PASSED);
        self.asm.copy(R4, 0);
        self.asm.call(Helper::Loop);
    }
}
