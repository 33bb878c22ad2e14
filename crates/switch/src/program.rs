//! A program in the form that we execute: flat code over numbered slots.
//!
//! Every field, validity bit, constant and intermediate result has a slot. Every jump leads
//! forward, so that each packet is done with in a bounded number of steps.

use rustc_hash::FxHashMap;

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

    /// Stops with `PacketTooShort` if the header is not all there.
    Extract {
        header: u32,
    },
    Checksum {
        to: Slot,
        calculation: u32,
    },
    /// An index beyond the end does nothing, here and in the next two.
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
}

#[derive(Clone, Copy)]
pub struct Field {
    pub slot: Slot,
    pub width: u32,
}

#[derive(Clone)]
pub struct Header {
    pub valid: Slot,
    pub fields: Vec<Field>,
    pub bytes: usize,
}

/// The input of a checksum.
pub struct Calculation {
    /// Each field counts only if the slot beside it is not zero.
    pub fields: Vec<(Slot, Field)>,
    pub with_payload: bool,
}

/// The slots through which a program and the switch around it talk.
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

pub struct Table {
    pub name: String,
    pub key: Vec<Field>,
    pub actions: Vec<Action>,
    pub capacity: usize,
    pub entries: FxHashMap<Box<[u128]>, Entry>,
    pub default: Entry,
}

pub struct Action {
    pub name: String,
    pub widths: Vec<u32>,
    pub start: Address,
}

#[derive(Clone)]
pub struct Entry {
    /// An index into [`Table::actions`].
    pub action: usize,
    pub arguments: Box<[u128]>,
    /// What the controller stored with it.
    pub note: Vec<u8>,
}

pub struct Register {
    pub name: String,
    pub cells: Vec<u128>,
}

pub struct MeterArray {
    pub name: String,
    pub counts_bytes: bool,
    /// A cell that is not configured says green.
    pub cells: Vec<Option<Box<crate::meter::Meter>>>,
}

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
    pub constants: Vec<(u128, Slot)>,
    pub standard: Standard,
    pub no_error: u128,
    pub too_short: u128,

    pub headers: Vec<Header>,
    /// Indexes into `headers`, in the deparser's order.
    pub emitted: Vec<usize>,
    pub calculations: Vec<Calculation>,
    pub field_lists: Vec<Vec<Slot>>,
}

/// What outlives a packet.
#[derive(Default)]
pub struct Memory {
    pub tables: Vec<Table>,
    pub registers: Vec<Register>,
    pub meters: Vec<MeterArray>,
}
