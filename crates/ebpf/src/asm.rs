//! An assembler for the part of eBPF (RFC 9669) that we use. Every jump leads forward.

#[derive(Clone, Copy, PartialEq)]
pub struct Reg(u8);

pub const R0: Reg = Reg(0);
pub const R1: Reg = Reg(1);
pub const R2: Reg = Reg(2);
pub const R3: Reg = Reg(3);
pub const R4: Reg = Reg(4);
pub const R5: Reg = Reg(5);
/// This and the next three outlive a call.
pub const R6: Reg = Reg(6);
pub const R7: Reg = Reg(7);
pub const R8: Reg = Reg(8);
pub const R9: Reg = Reg(9);
pub const STACK: Reg = Reg(10);

#[derive(Clone, Copy)]
pub enum Source {
    Reg(Reg),
    /// Its sign is extended to 64 bits.
    Number(i32),
}

impl From<Reg> for Source {
    fn from(reg: Reg) -> Self {
        Self::Reg(reg)
    }
}

impl From<i32> for Source {
    fn from(number: i32) -> Self {
        Self::Number(number)
    }
}

/// So many bytes of memory, at an offset from a register. A negative offset wraps round.
#[derive(Clone, Copy)]
pub struct At {
    pub base: Reg,
    pub offset: usize,
    pub bytes: u32,
}

impl At {
    pub const fn word(base: Reg, offset: usize) -> Self {
        Self { base, offset, bytes: 8 }
    }

    pub const fn part(self, offset: usize, bytes: u32) -> Self {
        Self { base: self.base, offset: self.offset.wrapping_add(offset), bytes }
    }

    /// The `index`th word from here.
    pub const fn nth(self, index: usize) -> Self {
        self.part(8 * index, 8)
    }

    fn size(self) -> u8 {
        match self.bytes {
            1 => 0x10,
            2 => 0x08,
            4 => 0x00,
            _ => 0x18,
        }
    }
}

#[derive(Clone, Copy)]
pub enum Alu {
    Add = 0x00,
    Sub = 0x10,
    Mul = 0x20,
    Div = 0x30,
    Or = 0x40,
    And = 0x50,
    Shl = 0x60,
    Shr = 0x70,
    Rem = 0x90,
    Xor = 0xa0,
}

#[derive(Clone, Copy)]
pub enum If {
    Equal = 0x10,
    Above = 0x20,
    NotBelow = 0x30,
    Unequal = 0x50,
    Below = 0xa0,
    NotAbove = 0xb0,
    SignedBelow = 0xc0,
    SignedNotAbove = 0xd0,
}

#[derive(Clone, Copy)]
pub enum Atomic {
    Add = 0x00,
    Exchange = 0xe1,
    /// Stores if the memory equals R0, which gets what was there.
    CompareExchange = 0xf1,
}

/// The kernel's functions, by their numbers in `linux/bpf.h`.
#[derive(Clone, Copy)]
pub enum Helper {
    MapLookup = 1,
    MapUpdate = 2,
    Nanoseconds = 5,
    StoreBytes = 9,
    ReplaceL4Checksum = 11,
    CloneRedirect = 13,
    Redirect = 23,
    LoadBytes = 26,
    ChangeTail = 38,
    ChangeHead = 43,
    SetHash = 48,
    AdjustRoom = 50,
    RingOutput = 130,
    Loop = 181,
}

#[derive(Clone, Copy)]
pub struct Label(usize);

/// What the loader must fill in.
#[derive(Clone, Copy)]
pub(crate) enum Reference<M> {
    Map(M),
    Function(usize),
}

/// One function, which names maps by values of `M`. What cannot be reached is left out, since the kernel would refuse it.
pub struct Asm<M> {
    pub(crate) code: Vec<[u8; 8]>,
    /// With the index of the instruction.
    pub(crate) references: Vec<(usize, Reference<M>)>,
    /// For each label, the jumps to it.
    jumps: Vec<Vec<usize>>,
    unreachable: bool,
}

impl<M> Default for Asm<M> {
    fn default() -> Self {
        Self { code: Vec::new(), references: Vec::new(), jumps: Vec::new(), unreachable: false }
    }
}

impl<M> Asm<M> {
    pub fn instructions(&self) -> usize {
        self.code.len()
    }

    fn emit(&mut self, opcode: u8, to: Reg, source: Reg, offset: usize, number: i32) {
        if !self.unreachable {
            let ([a, b], [c, d, e, f]) = ((offset as u16).to_le_bytes(), number.to_le_bytes());
            self.code.push([opcode, source.0 << 4 | to.0, a, b, c, d, e, f]);
        }
    }

    fn with_source(&mut self, opcode: u8, to: Reg, source: Source) {
        match source {
            Source::Reg(reg) => self.emit(opcode | 0x08, to, reg, 0, 0),
            Source::Number(number) => self.emit(opcode, to, R0, 0, number),
        }
    }

    pub fn alu(&mut self, op: Alu, to: Reg, source: impl Into<Source>) {
        let source = source.into();
        if !matches!((op, source), (Alu::Add | Alu::Shl | Alu::Shr, Source::Number(0))) {
            self.with_source(op as u8 | 0x07, to, source);
        }
    }

    pub fn copy(&mut self, to: Reg, source: impl Into<Source>) {
        self.with_source(0xb7, to, source.into());
    }

    pub fn copy_low_half(&mut self, to: Reg, from: Reg) {
        self.with_source(0xb4, to, from.into());
    }

    /// Between the machine's byte order and the network's.
    pub fn swap(&mut self, reg: Reg, bytes: u32) {
        if bytes > 1 {
            self.emit(0xdc, reg, R0, 0, 8 * bytes as i32);
        }
    }

    fn long(&mut self, to: Reg, kind: u8, value: u64) {
        self.emit(0x18, to, Reg(kind), 0, value as i32);
        self.emit(0, R0, R0, 0, (value >> 32) as i32);
    }

    pub fn number(&mut self, to: Reg, value: u64) {
        match i32::try_from(value as i64) {
            Ok(short) => self.copy(to, short),
            Err(_) => self.long(to, 0, value),
        }
    }

    /// `value` as an operand, in `spare` if it is too long for an instruction.
    pub fn operand(&mut self, value: u64, spare: Reg) -> Source {
        i32::try_from(value as i64).map(Source::Number).unwrap_or_else(|_| {
            self.long(spare, 0, value);
            spare.into()
        })
    }

    pub fn mask(&mut self, reg: Reg, mask: u64, spare: Reg) {
        if mask == u32::MAX.into() {
            self.copy_low_half(reg, reg);
        } else if mask != u64::MAX {
            let mask = self.operand(mask, spare);
            self.alu(Alu::And, reg, mask);
        }
    }

    fn refer(&mut self, to: Reg, kind: u8, reference: Reference<M>, offset: usize) {
        if !self.unreachable {
            self.references.push((self.code.len(), reference));
        }
        self.long(to, kind, (offset as u64) << 32);
    }

    pub fn map(&mut self, to: Reg, map: M) {
        self.refer(to, 1, Reference::Map(map), 0);
    }

    /// The address of a word in a map that has one long value.
    pub fn word_of(&mut self, to: Reg, map: M, word: usize) {
        self.refer(to, 2, Reference::Map(map), 8 * word);
    }

    pub fn function(&mut self, to: Reg, function: usize) {
        self.refer(to, 0, Reference::Function(function), 0);
    }

    pub fn address(&mut self, to: Reg, at: At) {
        self.copy(to, at.base);
        self.alu(Alu::Add, to, at.offset as i32);
    }

    pub fn load(&mut self, to: Reg, at: At) {
        self.emit(0x61 | at.size(), to, at.base, at.offset, 0);
    }

    pub fn store(&mut self, at: At, source: impl Into<Source>) {
        match source.into() {
            Source::Reg(reg) => self.emit(0x63 | at.size(), at.base, reg, at.offset, 0),
            Source::Number(number) => self.emit(0x62 | at.size(), at.base, R0, at.offset, number),
        }
    }

    pub fn atomic(&mut self, op: Atomic, at: At, source: Reg) {
        self.emit(0xc3 | at.size(), at.base, source, at.offset, op as i32);
    }

    /// The arguments are in R1 to R5, which it spoils, and the result in R0.
    pub fn call(&mut self, helper: Helper) {
        self.emit(0x85, R0, R0, 0, helper as i32);
    }

    pub fn exit(&mut self, result: impl Into<Source>) {
        self.copy(R0, result);
        self.emit(0x95, R0, R0, 0, 0);
        self.unreachable = true;
    }

    pub fn label(&mut self) -> Label {
        self.jumps.push(Vec::new());
        Label(self.jumps.len() - 1)
    }

    fn note_jump(&mut self, target: Label) {
        if !self.unreachable {
            self.jumps[target.0].push(self.code.len());
        }
    }

    pub fn jump(&mut self, target: Label) {
        self.note_jump(target);
        self.emit(0x05, R0, R0, 0, 0);
        self.unreachable = true;
    }

    pub fn jump_if(&mut self, a: Reg, test: If, b: impl Into<Source>, target: Label) {
        self.note_jump(target);
        self.with_source(test as u8 | 0x05, a, b.into());
    }

    /// Skips what follows, up to the label that it returns, if the test holds.
    pub fn skip_if(&mut self, a: Reg, test: If, b: impl Into<Source>) -> Label {
        let label = self.label();
        self.jump_if(a, test, b, label);
        label
    }

    /// A jump reaches 32,767 instructions, so no function may be longer.
    pub fn place(&mut self, label: Label) {
        for jump in std::mem::take(&mut self.jumps[label.0]) {
            let distance = (self.code.len() - jump - 1) as u16;
            self.code[jump][2..4].copy_from_slice(&distance.to_le_bytes());
            self.unreachable = false;
        }
    }
}
