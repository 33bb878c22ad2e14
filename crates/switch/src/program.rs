//! A program in the form that we execute: flat code over numbered slots.
//!
//! Every field, validity bit, constant and intermediate result has a slot. Every jump leads
//! forward, so that each packet is done with in a bounded number of steps.

pub type Slot = u16;
/// An index into [`Program::code`]. While lowering, a label's number.
pub type Address = u32;

/// `to = (a op b) & mask`. p4c masks each result to its width, so the mask is part of the step.
#[derive(Clone, Copy)]
pub struct Operands {
    pub to: Slot,
    pub a: Slot,
    pub b: Slot,
    pub mask: Slot,
}

/// A jump that is taken if a relation holds between `a` and `b`.
#[derive(Clone, Copy)]
pub struct Test {
    pub a: Slot,
    pub b: Slot,
    pub target: Address,
}

#[derive(Clone, Copy)]
pub enum Op {
    Copy(Operands),
    Add(Operands),
    Subtract(Operands),
    SaturatingAdd(Operands),
    SaturatingSubtract(Operands),
    Multiply(Operands),
    And(Operands),
    Or(Operands),
    Xor(Operands),
    ShiftLeft(Operands),
    ShiftRight(Operands),
    /// Of 64-bit numbers, and 0 if `b` is.
    Remainder(Operands),
    Least(Operands),
    Equal(Operands),
    Less(Operands),
    Choose {
        to: Slot,
        condition: Slot,
        yes: Slot,
        no: Slot,
    },

    Jump(Address),
    JumpIfEqual(Test),
    JumpUnlessEqual(Test),
    JumpIfLess(Test),
    JumpUnlessLess(Test),
    /// Looks the key up, sets the arguments and [`Standard::hit`], and jumps to the action.
    Apply {
        table: u32,
    },
    Stop,

    /// Stops with `PacketTooShort` if the header is not all there, and with `HeaderTooShort` if its
    /// varbit cannot hold `extra` bytes.
    Extract {
        header: u32,
        extra: Slot,
    },
    Hash {
        to: Slot,
        calculation: u32,
    },
    /// An index beyond the end does nothing, here and in the next three.
    Read {
        to: Slot,
        register: u16,
        index: Slot,
        mask: Slot,
    },
    Write {
        register: u16,
        index: Slot,
        value: Slot,
        mask: Slot,
    },
    Meter {
        to: Slot,
        meter: u16,
        index: Slot,
        mask: Slot,
    },
    Count {
        counter: u16,
        index: Slot,
    },
}

impl Op {
    /// Those of a step that computes.
    pub fn operands(&self) -> Option<Operands> {
        use Op::*;
        match *self {
            Copy(it)
            | Add(it)
            | Subtract(it)
            | SaturatingAdd(it)
            | SaturatingSubtract(it)
            | Multiply(it)
            | And(it)
            | Or(it)
            | Xor(it)
            | ShiftLeft(it)
            | ShiftRight(it)
            | Remainder(it)
            | Least(it)
            | Equal(it)
            | Less(it) => Some(it),
            _ => None,
        }
    }

    /// That of a jump which has one.
    pub fn test(&self) -> Option<Test> {
        use Op::*;
        match *self {
            JumpIfEqual(it) | JumpUnlessEqual(it) | JumpIfLess(it) | JumpUnlessLess(it) => Some(it),
            _ => None,
        }
    }
}

#[derive(Clone, Copy)]
pub struct Field {
    pub slot: Slot,
    pub width: u32,
}

#[derive(Clone)]
pub struct Header {
    pub valid: Slot,
    /// Without the varbit, as is `bytes`.
    pub fields: Vec<Field>,
    pub bytes: usize,
    pub varbit: Option<Varbit>,
}

impl Header {
    /// In bytes.
    pub fn longest(&self) -> usize {
        self.bytes + self.varbit.as_ref().map_or(0, |varbit| varbit.longest)
    }

    /// All that an assignment copies, but for the validity.
    pub fn contents(&self) -> impl Iterator<Item = Field> {
        let varbit = self.varbit.iter().flat_map(|it| it.words.iter().chain([&it.length]));
        self.fields.iter().chain(varbit).copied()
    }
}

/// A field of variable length at the end of a header.
#[derive(Clone)]
pub struct Varbit {
    /// In bytes, as is `longest`.
    pub length: Field,
    pub longest: usize,
    /// Its bytes, eight to a word, and then zeros.
    pub words: Vec<Field>,
}

#[derive(Clone, Copy, PartialEq)]
pub enum Algorithm {
    Csum16,
    Crc16,
    Crc32,
    /// The first eight bytes.
    Identity,
}

impl Algorithm {
    /// Of its result.
    pub fn width(self) -> u32 {
        match self {
            Self::Csum16 | Self::Crc16 => 16,
            Self::Crc32 => 32,
            Self::Identity => 64,
        }
    }
}

#[derive(Clone)]
pub enum Input {
    Field(Field),
    Varbit(Varbit),
}

/// A checksum or a hash.
#[derive(Clone)]
pub struct Calculation {
    pub name: String,
    pub algorithm: Algorithm,
    /// The field that a checksum belongs in.
    pub target: Option<Field>,
    /// Each counts only if the slot beside it is not zero.
    pub inputs: Vec<(Slot, Input)>,
    pub with_payload: bool,
}

/// The slots through which a program and the switch around it talk.
#[derive(Clone)]
pub struct Standard {
    pub ingress_port: Field,
    pub egress_spec: Field,
    pub egress_port: Field,
    pub instance_type: Field,
    pub packet_length: Field,
    pub timestamp: Field,
    pub multicast_group: Field,
    pub replica: Field,
    pub parser_error: Field,
    pub checksum_error: Field,
    /// The packet's length as headers come and go, which egress sees as `packet_length`.
    pub length: Slot,
    pub hit: Slot,
    pub exited: Slot,
    pub clone_session: Slot,
    /// One more than an index into [`Program::field_lists`], or 0 if no clone is asked for.
    pub clone_fields: Slot,
}

#[derive(Clone)]
pub struct Program {
    pub code: Vec<Op>,
    pub parser: Address,
    pub verify_checksums: Address,
    pub ingress: Address,
    pub egress: Address,
    pub update_checksums: Address,

    /// Slots below this are metadata.
    pub metadata_end: usize,
    /// Slots below this belong to the packet, and start at zero.
    pub packet_end: usize,
    /// The first of the slots that hold the running action's arguments.
    pub arguments: usize,
    /// Of the slots that belong to the packet.
    pub widths: Vec<u32>,
    pub constants: Vec<(u128, Slot)>,
    pub standard: Standard,
    pub no_error: u128,
    pub too_short: u128,
    pub too_long: u128,

    pub headers: Vec<Header>,
    /// Indexes into `headers`, in the deparser's order.
    pub emitted: Vec<usize>,
    pub calculations: Vec<Calculation>,
    pub field_lists: Vec<Vec<Slot>>,
}

impl Program {
    pub fn constant(&self, slot: Slot) -> Option<u128> {
        self.constants.iter().find(|&&(_, own)| own == slot).map(|&(value, _)| value)
    }
}
