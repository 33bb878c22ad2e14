//! Checksums and hashes. The result is gathered in R0.

use tidemark_ebpf::asm::{Alu, At, Helper, If, Label, R0, R1, R2, R3, R4, R5, R8, R9, Reg};

use super::compiler::{Compiler, LOOP_RESULT, LOOP_STATE, Place, SPARE};
use super::headers::{pieces, positions};
use super::layout::{CRC16_TABLE, CRC32_TABLE, Map};
use super::{MAX_FRAME, Result, refuse};
use crate::program::{Algorithm, Calculation, Field, Input, Slot, Varbit};

/// Inputs that follow each other and count, or do not count, together.
fn runs(calculation: &Calculation) -> impl Iterator<Item = (Slot, &[(Slot, Input)])> {
    let joined = |a: &(Slot, Input), b: &(Slot, Input)| {
        a.0 == b.0 && matches!((&a.1, &b.1), (Input::Field(_), Input::Field(_)))
    };
    calculation.inputs.chunk_by(joined).map(|run| (run[0].0, run))
}

fn fields(run: &[(Slot, Input)]) -> impl Iterator<Item = Field> {
    run.iter().filter_map(|(_, input)| if let Input::Field(it) = input { Some(*it) } else { None })
}

fn bits(run: &[(Slot, Input)]) -> u32 {
    fields(run).map(|field| field.width).sum()
}

impl Compiler<'_> {
    pub fn hash(&mut self, to: Slot, index: u32) -> Result<()> {
        let calculation = &self.program.calculations[index as usize];
        if calculation.algorithm == Algorithm::Csum16 {
            self.checksum(calculation)?;
        } else {
            self.bytewise(calculation, index)?;
        }
        self.note_width(to, calculation.algorithm.width());
        self.put(to, R0, 0);
        Ok(())
    }

    fn bytewise(&mut self, calculation: &Calculation, index: u32) -> Result<()> {
        let Calculation { name, algorithm, .. } = calculation;
        let is_plain = |(_, run): (_, &[_])| fields(run).count() > 0 && bits(run).is_multiple_of(8);
        if calculation.with_payload || !runs(calculation).all(is_plain) {
            return refuse(format!(
                "the hash `{name}`, which takes a payload, a varbit, or part of a byte from a header"
            ));
        }
        let longest = runs(calculation).map(|(_, run)| bits(run) as usize / 8).max().unwrap_or(0);
        let bytes = self.room(Place::HashInput(index), longest + 8);
        let (table, start) = match algorithm {
            Algorithm::Crc32 => (CRC32_TABLE, u32::MAX.into()),
            _ => (CRC16_TABLE, 0),
        };
        self.asm.number(R0, start);
        self.asm.word_of(R4, Map::Lists, table);
        // How many bytes `identity` has taken, in memory so that the verifier does not follow it.
        self.asm.store(SPARE, 0);
        for (valid, run) in runs(calculation) {
            let (skipped, mut end) = (self.skip_unless(valid), 0);
            for field in fields(run) {
                self.pack(field, bytes, end);
                end += field.width as usize;
            }
            for byte in 0..end / 8 {
                self.asm.load(R1, bytes.part(byte, 1));
                if *algorithm == Algorithm::Identity {
                    self.append_byte(skipped);
                } else {
                    self.asm.alu(Alu::Xor, R1, R0);
                    self.asm.alu(Alu::And, R1, 0xff);
                    self.asm.alu(Alu::Shl, R1, 3);
                    self.asm.alu(Alu::Add, R1, R4);
                    self.asm.load(R1, At::word(R1, 0));
                    self.asm.alu(Alu::Shr, R0, 8);
                    self.asm.alu(Alu::Xor, R0, R1);
                }
            }
            self.asm.place(skipped);
        }
        let start = self.asm.operand(start, R1);
        self.asm.alu(Alu::Xor, R0, start);
        Ok(())
    }

    fn append_byte(&mut self, full: Label) {
        self.asm.load(R2, SPARE);
        self.asm.jump_if(R2, If::NotBelow, 8, full);
        self.asm.alu(Alu::Add, R2, 1);
        self.asm.store(SPARE, R2);
        self.asm.alu(Alu::Shl, R0, 8);
        self.asm.alu(Alu::Or, R0, R1);
    }

    /// The Internet checksum is the input, read as one number, modulo 65,535. So to append bits is
    /// to shift by their number modulo 16 and add, wherever the 16-bit words happen to begin.
    fn checksum(&mut self, calculation: &Calculation) -> Result<()> {
        let done = self.asm.label();
        if calculation.with_payload {
            self.keep_unfinished(calculation, done);
        }
        let total_bits = SPARE;
        self.asm.copy(R0, 0);
        self.asm.store(total_bits, 0);
        for (valid, run) in runs(calculation) {
            let skipped = self.skip_unless(valid);
            if let Input::Varbit(varbit) = &run[0].1 {
                self.append_varbit(varbit, total_bits);
            } else {
                let (mut start, end) = (0, bits(run) as usize);
                if !end.is_multiple_of(16) {
                    self.asm.copy(R3, end as i32);
                    self.append_zeros(total_bits);
                }
                for field in fields(run) {
                    self.add_field(field, end - start);
                    start += field.width as usize;
                }
            }
            self.asm.place(skipped);
        }
        // The last word is filled with zeros.
        self.asm.load(R8, total_bits);
        self.asm.copy(R3, 0);
        self.asm.alu(Alu::Sub, R3, R8);
        self.append_zeros(total_bits);
        if calculation.with_payload {
            self.add_payload()?;
        }
        self.fold_to_16_bits();
        self.asm.alu(Alu::Xor, R0, 0xffff);
        self.asm.place(done);
        Ok(())
    }

    /// Adds a field that starts `left` bits before the end of the input so far.
    fn add_field(&mut self, field: Field, left: usize) {
        for piece in pieces(field.width, 0, 32) {
            self.get_piece(field.slot, piece);
            self.asm.alu(Alu::Shl, R1, ((left - piece.start) as i32 - piece.width as i32) % 16);
            self.asm.alu(Alu::Add, R0, R1);
        }
    }

    /// Appends R3 zeros.
    fn append_zeros(&mut self, total_bits: At) {
        self.asm.load(R1, total_bits);
        self.asm.alu(Alu::Add, R1, R3);
        self.asm.store(total_bits, R1);
        self.fold(R0, 32);
        self.asm.alu(Alu::And, R3, 15);
        self.asm.alu(Alu::Shl, R0, R3);
    }

    /// Its words end in zeros. To take away eight of those is the same as to append them.
    fn append_varbit(&mut self, varbit: &Varbit, total_bits: At) {
        varbit.words.iter().for_each(|&word| self.add_field(word, 64));
        self.get(R3, varbit.length.slot);
        self.asm.alu(Alu::Shl, R3, 3);
        self.append_zeros(total_bits);
    }

    /// R8 holds the number of bits before it, which are padded to whole bytes.
    fn add_payload(&mut self) -> Result<()> {
        let frame = self.buffer.nth(1);
        let add_word = self.loop_body(|this| {
            this.asm.alu(Alu::Shl, R1, 2);
            this.asm.jump_if(R1, If::Above, MAX_FRAME as i32, this.abandon);
            this.asm.alu(Alu::Add, R1, frame.base);
            this.asm.load(R1, At { base: R1, ..frame.part(0, 4) });
            this.asm.swap(R1, 4);
            this.asm.load(R2, LOOP_RESULT);
            this.asm.alu(Alu::Add, R2, R1);
            this.asm.store(LOOP_RESULT, R2);
            Ok(())
        })?;
        self.asm.store(LOOP_STATE, R0);
        self.asm.address(R3, frame);
        self.load_payload();
        self.asm.copy(R1, frame.base);
        self.asm.alu(Alu::Add, R1, R9);
        self.asm.store(At { base: R1, ..frame }, 0);
        self.asm.alu(Alu::Add, R9, 3);
        self.asm.alu(Alu::Shr, R9, 2);
        self.asm.store(LOOP_RESULT, 0);
        self.repeat(R9, add_word, frame.base);
        self.asm.load(R2, LOOP_RESULT);
        self.asm.alu(Alu::Add, R8, 7);
        self.asm.alu(Alu::And, R8, 8);
        self.asm.alu(Alu::Shl, R2, R8);
        self.asm.load(R0, LOOP_STATE);
        self.asm.alu(Alu::Add, R0, R2);
        Ok(())
    }

    /// Adds the bits above the lowest `width` to those.
    fn fold(&mut self, sum: Reg, width: i32) {
        self.asm.copy(R1, sum);
        self.asm.alu(Alu::Shr, R1, width);
        self.asm.mask(sum, (1 << width) - 1, R1);
        self.asm.alu(Alu::Add, sum, R1);
    }

    fn fold_to_16_bits(&mut self) {
        [32, 16, 16, 16].into_iter().for_each(|width| self.fold(R0, width));
    }

    /// A sender that leaves a TCP or UDP checksum to its device puts only the pseudo-header's sum
    /// in the field, and some device further on adds the rest. Such a field must keep that meaning.
    /// Only a change of the addresses, which are the first two inputs, is then added to it.
    fn keep_unfinished(&mut self, calculation: &Calculation, done: Label) {
        let Some(target) = calculation.target.filter(|_| !self.in_clone) else { return };
        let finished = self.asm.label();
        self.jump_if_checksum_is_finished(finished);
        self.asm.copy(R0, 0);
        self.add_as_it_arrived(target, 0);
        let addresses = fields(&calculation.inputs).take(2);
        for address in addresses.filter(|it| self.flow.is_assigned(it.slot)).collect::<Vec<_>>() {
            self.add_field(address, address.width as usize);
            self.add_as_it_arrived(address, u32::MAX);
        }
        self.fold_to_16_bits();
        self.asm.jump(done);
        self.asm.place(finished);
    }

    /// `flipped` is all ones to subtract.
    fn add_as_it_arrived(&mut self, field: Field, flipped: u32) {
        for (index, header) in self.program.headers.iter().enumerate() {
            for (_, start) in positions(header).filter(|(it, _)| it.slot == field.slot) {
                let bytes = self.bytes_of(index);
                for piece in pieces(field.width, start, 32) {
                    self.unpack(R1, bytes, piece);
                    let flipped = self.asm.operand(flipped.into(), R2);
                    self.asm.alu(Alu::Xor, R1, flipped);
                    self.asm.alu(Alu::Add, R0, R1);
                }
            }
        }
    }

    /// The kernel does not say. But its helper that adjusts a checksum leaves an unfinished one
    /// alone, so we try it on the packet's first two bytes, and then put those back.
    fn jump_if_checksum_is_finished(&mut self, finished: Label) {
        let [before, after] = [0, 8].map(|offset| SPARE.part(offset, 2));
        let transfer = |this: &mut Self, helper, at| {
            this.asm.copy(R2, 0);
            this.asm.address(R3, at);
            this.asm.copy(R4, 2);
            this.asm.copy(R5, 0);
            this.call_on_packet(helper);
        };
        transfer(self, Helper::LoadBytes, before);
        [(R2, 0), (R3, 0), (R4, 1), (R5, 0)].into_iter().for_each(|(to, it)| self.asm.copy(to, it));
        self.call_on_packet(Helper::ReplaceL4Checksum);
        self.asm.jump_if(R0, If::Unequal, 0, self.abandon);
        transfer(self, Helper::LoadBytes, after);
        transfer(self, Helper::StoreBytes, before);
        self.asm.load(R1, before);
        self.asm.load(R2, after);
        self.asm.jump_if(R1, If::Unequal, R2, finished);
    }
}
