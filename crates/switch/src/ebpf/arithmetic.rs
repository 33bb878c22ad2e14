//! Arithmetic and comparisons. What fits in 64 bits takes one register. Anything wider takes two:
//! R1 and R2 are the low and high words of `a` and of the result, and R3 and R4 those of `b`.

use tidemark_ebpf::asm::{Alu, If, Label, R0, R1, R2, R3, R4, R5, R8, Reg, Source};

use super::compiler::Compiler;
use crate::bits::ones;
use crate::program::{Op, Operands, Slot, Test};

impl Compiler<'_> {
    pub fn compute(&mut self, op: &Op, Operands { to, a, b, mask }: Operands) {
        let (wa, wb) = (self.width(a), self.width(b));
        let unmasked = match op {
            Op::Copy(_) | Op::ShiftRight(_) | Op::SaturatingSubtract(_) => wa,
            Op::Add(_) | Op::SaturatingAdd(_) => wa.max(wb) + 1,
            Op::Multiply(_) => wa + wb,
            Op::And(_) | Op::Least(_) => wa.min(wb),
            Op::Or(_) | Op::Xor(_) => wa.max(wb),
            Op::ShiftLeft(_) => wa + self.constant(b).map_or(128, |by| by.min(128) as u32),
            Op::Remainder(_) => 64,
            Op::Equal(_) | Op::Less(_) => 1,
            _ => 128,
        };
        let width = unmasked.min(self.width(mask));
        let is_narrow = match op {
            Op::Remainder(_) => true,
            Op::SaturatingAdd(_) => unmasked <= 64,
            Op::ShiftLeft(_) => width.max(wb) <= 64,
            Op::ShiftRight(_) | Op::SaturatingSubtract(_) => wa.max(wb) <= 64,
            Op::Least(_) | Op::Equal(_) | Op::Less(_) => wa.max(wb) <= 64,
            // The low word of these depends on no higher bit.
            _ => width <= 64,
        };
        let mask = self.constant(mask).unwrap_or(u128::MAX) | !ones(unmasked);
        if is_narrow {
            self.narrow(op, a, b);
        } else {
            self.get_both(a, b);
            self.wide(op);
            self.asm.mask(R2, (mask >> 64) as u64, R0);
        }
        if mask as u64 != u64::MAX {
            self.asm.mask(R1, (mask & ones(unmasked)) as u64, R0);
        }
        self.note_width(to, width);
        if is_narrow { self.put(to, R1, 0) } else { self.put(to, R1, R2) }
    }

    fn narrow(&mut self, op: &Op, a: Slot, b: Slot) {
        self.get(R1, a);
        if let Op::Copy(_) = op {
            return;
        }
        let (by, b) = (self.constant(b), self.source(b, R3));
        let asm = &mut self.asm;
        let ((test, limit), alu): ((If, Source), Alu) = match op {
            Op::Add(_) | Op::SaturatingAdd(_) => return asm.alu(Alu::Add, R1, b),
            Op::Subtract(_) => return asm.alu(Alu::Sub, R1, b),
            Op::Multiply(_) => return asm.alu(Alu::Mul, R1, b),
            Op::And(_) => return asm.alu(Alu::And, R1, b),
            Op::Or(_) => return asm.alu(Alu::Or, R1, b),
            Op::Xor(_) => return asm.alu(Alu::Xor, R1, b),
            Op::ShiftLeft(_) if matches!(by, Some(..64)) => return asm.alu(Alu::Shl, R1, b),
            Op::ShiftRight(_) if matches!(by, Some(..64)) => return asm.alu(Alu::Shr, R1, b),
            Op::Least(_) => {
                let done = asm.skip_if(R1, If::NotAbove, b);
                asm.copy(R1, b);
                return asm.place(done);
            }
            Op::Equal(_) | Op::Less(_) => {
                asm.copy(R2, R1);
                asm.copy(R1, 1);
                let test = if let Op::Equal(_) = op { If::Equal } else { If::Below };
                let done = asm.skip_if(R2, test, b);
                asm.copy(R1, 0);
                return asm.place(done);
            }
            // The rest give zero unless `b` passes a test.
            Op::ShiftLeft(_) => ((If::Above, 63.into()), Alu::Shl),
            Op::ShiftRight(_) => ((If::Above, 63.into()), Alu::Shr),
            Op::Remainder(_) => ((If::Equal, 0.into()), Alu::Rem),
            _ => ((If::Above, R2.into()), Alu::Sub),
        };
        asm.copy(R3, b);
        asm.copy(R2, R1);
        asm.copy(R1, 0);
        let done = asm.skip_if(R3, test, limit);
        asm.copy(R1, R2);
        asm.alu(alu, R1, R3);
        asm.place(done);
    }

    fn get_both(&mut self, a: Slot, b: Slot) {
        for (reg, slot, word) in [(R1, a, 0), (R2, a, 1), (R3, b, 0), (R4, b, 1)] {
            self.get_word(reg, slot, word);
        }
    }

    fn wide(&mut self, op: &Op) {
        let (otherwise, done) = (self.asm.label(), self.asm.label());
        // The result if the operation jumps to `otherwise`.
        let mut special: (Source, Source) = (0.into(), 0.into());
        match op {
            Op::And(_) => self.on_each_word(Alu::And),
            Op::Or(_) => self.on_each_word(Alu::Or),
            Op::Xor(_) => self.on_each_word(Alu::Xor),
            Op::Add(_) => self.add(),
            Op::Subtract(_) => self.subtract(),
            Op::Multiply(_) => self.multiply(),
            Op::SaturatingAdd(_) => {
                self.add();
                self.jump_if_wide(If::Below, otherwise);
                special = ((-1).into(), (-1).into());
            }
            Op::SaturatingSubtract(_) => {
                self.jump_if_wide(If::Below, otherwise);
                self.subtract();
            }
            Op::ShiftLeft(_) => self.shift([Alu::Shl, Alu::Shr], [R1, R2], otherwise),
            Op::ShiftRight(_) => self.shift([Alu::Shr, Alu::Shl], [R2, R1], otherwise),
            Op::Least(_) => {
                self.jump_if_wide(If::NotBelow, otherwise);
                special = (R3.into(), R4.into());
            }
            Op::Equal(_) | Op::Less(_) => {
                let fails = if let Op::Equal(_) = op { If::Unequal } else { If::NotBelow };
                self.jump_if_wide(fails, otherwise);
                self.asm.copy(R1, 1);
                self.asm.copy(R2, 0);
            }
            _ => {}
        }
        self.asm.jump(done);
        self.asm.place(otherwise);
        self.asm.copy(R1, special.0);
        self.asm.copy(R2, special.1);
        self.asm.place(done);
    }

    fn on_each_word(&mut self, alu: Alu) {
        self.asm.alu(alu, R1, R3);
        self.asm.alu(alu, R2, R4);
    }

    fn add(&mut self) {
        self.on_each_word(Alu::Add);
        let no_carry = self.asm.skip_if(R1, If::NotBelow, R3);
        self.asm.alu(Alu::Add, R2, 1);
        self.asm.place(no_carry);
    }

    fn subtract(&mut self) {
        let no_borrow = self.asm.skip_if(R1, If::NotBelow, R3);
        self.asm.alu(Alu::Sub, R2, 1);
        self.asm.place(no_borrow);
        self.on_each_word(Alu::Sub);
    }

    /// eBPF gives only a product's low word, so the low words are multiplied half by half.
    fn multiply(&mut self) {
        let asm = &mut self.asm;
        asm.alu(Alu::Mul, R2, R3);
        asm.alu(Alu::Mul, R4, R1);
        asm.alu(Alu::Add, R2, R4);
        let [a_low, a_high, b_low, b_high] = [R0, R5, R4, R8];
        for (low, high, word) in [(a_low, a_high, R1), (b_low, b_high, R3)] {
            asm.copy_low_half(low, word);
            asm.copy(high, word);
            asm.alu(Alu::Shr, high, 32);
        }
        asm.alu(Alu::Mul, R1, R3);
        asm.copy(R3, a_low);
        asm.alu(Alu::Mul, R3, b_low);
        asm.alu(Alu::Shr, R3, 32);
        // The two middle products, each with what is carried into it.
        asm.alu(Alu::Mul, b_low, a_high);
        asm.alu(Alu::Add, b_low, R3);
        asm.copy_low_half(R3, b_low);
        asm.alu(Alu::Mul, a_low, b_high);
        asm.alu(Alu::Add, a_low, R3);
        for middle in [a_low, b_low] {
            asm.alu(Alu::Shr, middle, 32);
            asm.alu(Alu::Add, R2, middle);
        }
        asm.alu(Alu::Mul, a_high, b_high);
        asm.alu(Alu::Add, R2, a_high);
    }

    /// Bits move from the word `from` into the word `into`.
    fn shift(&mut self, [forth, back]: [Alu; 2], [from, into]: [Reg; 2], too_far: Label) {
        let asm = &mut self.asm;
        asm.jump_if(R4, If::Unequal, 0, too_far);
        asm.jump_if(R3, If::Above, 127, too_far);
        let within_a_word = asm.skip_if(R3, If::Below, 64);
        asm.copy(into, from);
        asm.copy(from, 0);
        asm.alu(Alu::Sub, R3, 64);
        asm.place(within_a_word);
        let done = asm.skip_if(R3, If::Equal, 0);
        asm.copy(R4, 64);
        asm.alu(Alu::Sub, R4, R3);
        asm.copy(R0, from);
        asm.alu(back, R0, R4);
        asm.alu(forth, into, R3);
        asm.alu(Alu::Or, into, R0);
        asm.alu(forth, from, R3);
        asm.place(done);
    }

    /// The high words decide unless they are equal.
    fn jump_if_wide(&mut self, test: If, target: Label) {
        let (same_high, done) = (self.asm.skip_if(R2, If::Equal, R4), self.asm.label());
        self.asm.jump_if(R2, test, R4, target);
        self.asm.jump(done);
        self.asm.place(same_high);
        self.asm.jump_if(R1, test, R3, target);
        self.asm.place(done);
    }

    pub fn branch(&mut self, op: &Op, Test { a, b, .. }: Test, target: Label) {
        let test = match op {
            Op::JumpIfEqual(_) => If::Equal,
            Op::JumpUnlessEqual(_) => If::Unequal,
            Op::JumpIfLess(_) => If::Below,
            _ => If::NotBelow,
        };
        if self.width(a).max(self.width(b)) > 64 {
            self.get_both(a, b);
            return self.jump_if_wide(test, target);
        }
        self.get(R1, a);
        let b = self.source(b, R3);
        self.asm.jump_if(R1, test, b, target);
    }

    pub fn choose(&mut self, to: Slot, condition: Slot, yes: Slot, no: Slot) {
        self.get(R0, condition);
        if self.width(condition) > 64 {
            self.get_word(R1, condition, 1);
            self.asm.alu(Alu::Or, R0, R1);
        }
        let width = self.width(yes).max(self.width(no));
        let get = |this: &mut Self, slot| {
            this.get(R1, slot);
            if width > 64 {
                this.get_word(R2, slot, 1);
            }
        };
        get(self, yes);
        let done = self.asm.skip_if(R0, If::Unequal, 0);
        get(self, no);
        self.asm.place(done);
        self.note_width(to, width);
        if width > 64 { self.put(to, R1, R2) } else { self.put(to, R1, 0) }
    }
}
