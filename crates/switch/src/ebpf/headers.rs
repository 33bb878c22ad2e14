//! From a packet's bytes to fields and back.
//!
//! The parser copies each header's bytes, and unpacks the fields that are needed. The deparser packs
//! into that copy the fields that the program assigns, and stores the headers that may have changed.

use tidemark_ebpf::asm::{Alu, At, Helper, If, Label, R0, R1, R2, R3, R4, R5, R8, R9, Reg};

use super::MAX_FRAME;
use super::compiler::{Compiler, LENGTH, Place, SEGMENTS};
use super::layout::Map;
use crate::bits::ones;
use crate::program::{Field, Header, Slot};

pub const ETHERNET_BYTES: i32 = 14;
/// Flags of `linux/bpf.h`.
const RECOMPUTE_CHECKSUM: i32 = 1;
const ROOM_BEHIND_ETHERNET: i32 = 1;
const KEEP_SEGMENT_SIZE: i32 = 1;

/// Up to 32 bits of a field, or up to 64 that start a byte, so that one load reaches them all.
#[derive(Clone, Copy)]
pub struct Piece {
    /// Which of the field's words it is in, and how far above that word's lowest bit.
    pub word: usize,
    pub shift: u32,
    pub width: u32,
    /// Counted from the first bit of the bytes that hold it.
    pub start: usize,
}

impl Piece {
    /// The bytes that hold it, and how many of their bits follow it.
    fn container(self, bytes: At) -> (At, u32) {
        let end = (self.start % 8) as u32 + self.width;
        let size = end.div_ceil(8).next_power_of_two();
        (bytes.part(self.start / 8, size), 8 * size - end)
    }
}

/// Those of a field at the bit `start`, from its most significant on. `longest` is 32 or 64.
pub fn pieces(width: u32, start: usize, longest: u32) -> impl Iterator<Item = Piece> {
    let step = if start.is_multiple_of(8) && width.is_multiple_of(8) { longest } else { 32 };
    (0..width.div_ceil(step)).rev().map(move |index| {
        let (low, high) = (index * step, width.min((index + 1) * step));
        let start = start + (width - high) as usize;
        Piece { word: low as usize / 64, shift: low % 64, width: high - low, start }
    })
}

/// Each field with its first bit. A varbit's words are among them.
pub fn positions(header: &Header) -> impl Iterator<Item = (Field, usize)> {
    let words = header.varbit.iter().flat_map(|varbit| &varbit.words);
    header.fields.iter().chain(words).scan(0, |end, &field| {
        *end += field.width as usize;
        Some((field, *end - field.width as usize))
    })
}

impl Compiler<'_> {
    /// A load or store of a whole word may reach beyond the header's end.
    pub fn bytes_of(&mut self, header: usize) -> At {
        self.room(Place::Bytes(header), self.program.headers[header].longest() + 8)
    }

    pub fn unpack(&mut self, to: Reg, bytes: At, piece: Piece) {
        let (container, after) = piece.container(bytes);
        self.asm.load(to, container);
        self.asm.swap(to, container.bytes);
        self.asm.alu(Alu::Shr, to, after as i32);
        if !piece.start.is_multiple_of(8) {
            self.asm.mask(to, ones(piece.width) as u64, R4);
        }
    }

    /// Loads a piece of a slot into R1.
    pub fn get_piece(&mut self, slot: Slot, piece: Piece) {
        self.get_word(R1, slot, piece.word);
        self.asm.alu(Alu::Shr, R1, piece.shift as i32);
        if piece.width == 32 {
            self.asm.copy_low_half(R1, R1);
        }
    }

    /// Spoils R1 to R3.
    pub fn pack(&mut self, field: Field, bytes: At, start: usize) {
        for piece in pieces(field.width, start, 64) {
            let (container, after) = piece.container(bytes);
            self.get_piece(field.slot, piece);
            if piece.width != 8 * container.bytes {
                self.asm.load(R2, container);
                self.asm.swap(R2, container.bytes);
                self.asm.mask(R2, !((ones(piece.width) as u64) << after), R3);
                self.asm.alu(Alu::Shl, R1, after as i32);
                self.asm.alu(Alu::Or, R1, R2);
            }
            self.asm.swap(R1, container.bytes);
            self.asm.store(container, R1);
        }
    }

    /// Jumps to `end`, the parser's, if it fails.
    pub fn extract(&mut self, index: usize, extra: Slot, address: usize, end: Label) {
        let header = &self.program.headers[index];
        let (bytes, parsed) = (self.bytes_of(index), self.word(Place::Parsed));
        let [too_short, too_long, done] = [(); 3].map(|()| self.asm.label());
        self.get(R4, extra);
        self.asm.alu(Alu::Add, R4, header.bytes as i32);
        self.asm.load(R2, parsed);
        self.asm.load(R1, LENGTH);
        self.asm.alu(Alu::Sub, R1, R2);
        self.asm.jump_if(R4, If::Above, R1, too_short);
        if self.constant(extra) != Some(0) {
            self.asm.jump_if(R4, If::Above, header.longest() as i32, too_long);
        }
        let origin = self.word(Place::Origin(index));
        self.asm.store(origin, R2);
        self.asm.copy(R1, R2);
        self.asm.alu(Alu::Add, R1, R4);
        self.asm.store(parsed, R1);
        if let Some(varbit) = &header.varbit {
            let words = bytes.part(header.bytes, 8);
            (0..varbit.words.len()).for_each(|word| self.asm.store(words.nth(word), 0));
            self.get(R1, extra);
            self.put(varbit.length.slot, R1, 0);
        }
        self.asm.address(R3, bytes);
        self.transfer(Helper::LoadBytes, header.longest());

        let is_needed = |&(field, _): &(Field, _)| self.flow.is_needed_after(address, field.slot);
        for (field, start) in positions(header).filter(is_needed).collect::<Vec<_>>() {
            self.asm.copy(R1, 0);
            for piece in pieces(field.width, start, 64) {
                let word = [R1, R2][piece.word];
                let is_first = piece.shift + piece.width == 64 || piece.start == start;
                self.unpack(if is_first { word } else { R3 }, bytes, piece);
                match is_first {
                    true => self.asm.alu(Alu::Shl, word, piece.shift as i32),
                    false => self.asm.alu(Alu::Or, word, R3),
                }
            }
            self.put(field.slot, R1, R2);
        }
        self.put(header.valid, 1, 0);
        self.asm.jump(done);
        let program = self.program;
        for (label, error) in [(too_short, program.too_short), (too_long, program.too_long)] {
            self.asm.place(label);
            self.put(program.standard.parser_error.slot, error as i32, 0);
            self.asm.jump(end);
        }
        self.asm.place(done);
    }

    /// Loads or stores the R4 bytes at offset R2 of the packet, to or from R3. R4 may be zero.
    fn transfer(&mut self, helper: Helper, most: usize) {
        // The verifier must see both bounds, and older ones learn nothing from an inequality.
        let nothing = self.asm.skip_if(R4, If::Below, 1);
        self.asm.jump_if(R4, If::Above, most as i32, self.abandon);
        self.call_on_packet(helper);
        self.asm.jump_if(R0, If::Unequal, 0, self.abandon);
        self.asm.place(nothing);
    }

    /// Copies the payload to R3, and leaves its length in R9.
    pub fn load_payload(&mut self) {
        let parsed = self.word(Place::Parsed);
        self.asm.load(R2, parsed);
        self.asm.load(R9, LENGTH);
        self.asm.alu(Alu::Sub, R9, R2);
        self.asm.jump_if(R9, If::Above, MAX_FRAME as i32, self.abandon);
        self.asm.copy(R4, R9);
        self.transfer(Helper::LoadBytes, MAX_FRAME);
    }

    /// Calls `visit` for each valid header, with its offset in R8 and its length in R4. R8 is the
    /// length of them all in the end.
    fn each_emitted(&mut self, mut visit: impl FnMut(&mut Self, usize, &Header)) {
        let (program, offset) = (self.program, self.word(Place::Emitted));
        // The offset is kept in memory, or the verifier would follow each of its values.
        self.asm.store(offset, 0);
        for &index in &program.emitted {
            let header = &program.headers[index];
            let invalid = self.skip_unless(header.valid);
            self.asm.load(R8, offset);
            self.asm.copy(R4, header.bytes as i32);
            if let Some(varbit) = &header.varbit {
                self.get(R1, varbit.length.slot);
                self.asm.alu(Alu::Add, R4, R1);
            }
            self.asm.copy(R1, R8);
            self.asm.alu(Alu::Add, R1, R4);
            self.asm.store(offset, R1);
            visit(self, index, header);
            self.asm.place(invalid);
        }
        self.asm.load(R8, offset);
    }

    /// Brings the copies of the headers up to date, and leaves their length in R8.
    pub fn pack_headers(&mut self) {
        self.each_emitted(|this, index, header| {
            let (bytes, flow) = (this.bytes_of(index), this.flow);
            let assigned = positions(header).filter(|(field, _)| flow.is_assigned(field.slot));
            assigned.for_each(|(field, start)| this.pack(field, bytes, start));
        });
    }

    /// Puts the whole new frame in the buffer, behind its first word, and its length in R9.
    fn assemble(&mut self) {
        let point_at_offset = |this: &mut Self| {
            this.asm.jump_if(R8, If::Above, this.header_bytes as i32, this.abandon);
            this.asm.address(R3, this.buffer.nth(1));
            this.asm.alu(Alu::Add, R3, R8);
        };
        self.each_emitted(|this, index, header| {
            let bytes = this.bytes_of(index);
            point_at_offset(this);
            for word in 0..header.longest().div_ceil(8) {
                this.asm.load(R1, bytes.nth(word));
                this.asm.store(At::word(R3, 0).nth(word), R1);
            }
        });
        point_at_offset(self);
        self.load_payload();
        self.asm.alu(Alu::Add, R9, R8);
    }

    /// Hands the frame to the process.
    pub fn hand_over(&mut self) {
        self.assemble();
        let port = self.word(Place::EgressPort);
        self.asm.load(R1, port);
        self.asm.store(self.buffer, R1);
        self.asm.map(R1, Map::Ring);
        self.asm.address(R2, self.buffer);
        self.asm.address(R3, At::word(R9, 8));
        self.asm.copy(R4, 0);
        self.asm.call(Helper::RingOutput);
    }

    /// Gives the packet its new headers, whose length is in R8, and updates `LENGTH`.
    pub fn rewrite(&mut self) {
        let parsed = self.word(Place::Parsed);
        let [shrink, copy, resized, store, done] = [(); 5].map(|()| self.asm.label());
        let growth = R9;
        self.asm.load(R1, parsed);
        self.asm.copy(growth, R8);
        self.asm.alu(Alu::Sub, growth, R1);
        self.asm.jump_if(growth, If::Equal, 0, store);
        self.asm.copy(R2, growth);
        self.asm.jump_if(growth, If::SignedBelow, 0, shrink);
        self.asm.copy(R3, 0);
        self.call_on_packet(Helper::ChangeHead);
        self.asm.jump_if(R0, If::Unequal, 0, self.abandon);
        self.asm.jump(resized);

        self.asm.place(shrink);
        self.asm.jump_if(R8, If::Below, ETHERNET_BYTES, copy);
        self.asm.copy(R3, ROOM_BEHIND_ETHERNET);
        self.asm.copy(R4, KEEP_SEGMENT_SIZE);
        self.call_on_packet(Helper::AdjustRoom);
        self.asm.jump_if(R0, If::Equal, 0, resized);

        // The kernel takes bytes from the front of IP packets only. Others are written anew.
        self.asm.place(copy);
        self.asm.load(R1, SEGMENTS);
        self.asm.jump_if(R1, If::Above, 1, self.abandon);
        self.assemble();
        self.asm.store(LENGTH, R9);
        self.asm.copy(R2, R9);
        let long_enough = self.asm.skip_if(R2, If::NotBelow, ETHERNET_BYTES);
        self.asm.copy(R2, ETHERNET_BYTES);
        self.asm.place(long_enough);
        self.asm.copy(R3, 0);
        self.call_on_packet(Helper::ChangeTail);
        self.asm.jump_if(R0, If::Unequal, 0, self.abandon);
        self.asm.copy(R2, 0);
        self.asm.address(R3, self.buffer.nth(1));
        self.asm.copy(R4, R9);
        self.asm.copy(R5, 0);
        self.transfer(Helper::StoreBytes, self.header_bytes + MAX_FRAME);
        self.asm.jump(done);

        self.asm.place(resized);
        self.asm.load(R1, LENGTH);
        self.asm.alu(Alu::Add, R1, growth);
        self.asm.store(LENGTH, R1);
        self.asm.place(store);
        // From here on this holds the growth, which is zero if the packet has not moved.
        self.asm.store(parsed, growth);
        self.each_emitted(|this, index, header| this.store_header(index, header, parsed));
        self.asm.place(done);
    }

    fn store_header(&mut self, index: usize, header: &Header, growth: At) {
        let in_place = self.asm.label();
        if !header.contents().any(|field| self.flow.is_assigned(field.slot)) {
            let origin = self.word(Place::Origin(index));
            self.asm.load(R1, origin);
            self.asm.alu(Alu::Xor, R1, R8);
            self.asm.load(R2, growth);
            self.asm.alu(Alu::Or, R1, R2);
            self.asm.jump_if(R1, If::Equal, 0, in_place);
        }
        // Some devices sum all that follows the Ethernet header, and that sum must stay true.
        self.asm.copy(R5, RECOMPUTE_CHECKSUM);
        let summed = self.asm.skip_if(R8, If::NotBelow, ETHERNET_BYTES);
        self.asm.copy(R5, 0);
        self.asm.place(summed);
        self.asm.copy(R2, R8);
        let bytes = self.bytes_of(index);
        self.asm.address(R3, bytes);
        self.transfer(Helper::StoreBytes, header.longest());
        self.asm.place(in_place);
    }
}
