//! Takes a packet through the stages of v1model, as BMv2's `simple_switch` does.

use std::collections::BTreeMap;
use std::mem;

use crate::DROP_PORT;
use crate::bits::{self, Reader, Writer, ones};
use crate::memory::Memory;
use crate::meter::GREEN;
use crate::program::{Address, Field, Input, Op, Program, Slot, Varbit};

/// `instance_type` of a clone made in ingress.
pub const INGRESS_CLONE: u128 = 1;
/// BMv2 looks at no other bits of a clone session's id.
pub const SESSION_MASK: u32 = 0x7fff;

/// One for every value of [`Slot`], so that indexing needs no check. Unused pages are never touched.
type Slots = [u128; 1 << Slot::BITS];

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub struct Replica {
    pub port: u16,
    pub instance: u16,
}

#[derive(Clone)]
pub struct Machine {
    pub program: Program,
    pub memory: Memory,
    pub clone_sessions: BTreeMap<u32, Vec<Replica>>,
    slots: Box<Slots>,
    // Buffers that are kept from packet to packet.
    key: Vec<u128>,
    bytes: Vec<u8>,
    original: Vec<u128>,
}

#[derive(Clone)]
struct Packet<'a> {
    port: u16,
    frame: &'a [u8],
    /// What the parser has not extracted.
    payload: &'a [u8],
    /// In microseconds.
    now: u64,
}

impl Machine {
    pub fn new(program: Program, memory: Memory) -> Self {
        let mut slots: Box<Slots> =
            vec![0; 1 << Slot::BITS].try_into().expect("the length is right");
        for &(value, slot) in &program.constants {
            slots[usize::from(slot)] = value;
        }
        let (clone_sessions, key, bytes, original) = Default::default();
        Self { program, memory, clone_sessions, slots, key, bytes, original }
    }

    /// `now` is in microseconds. Clones are output before the packet itself.
    pub fn process(
        &mut self,
        port: u16,
        frame: &[u8],
        now: u64,
        output: &mut dyn FnMut(u16, &[u8]),
    ) {
        let mut packet = Packet { port, frame, payload: frame, now };
        self.parse(&mut packet);
        self.run(self.program.ingress, &mut packet);

        let standard = &self.program.standard;
        let egress_port = self.get(standard.egress_spec.slot) as u16;
        // No multicast group can be made, and a packet for a missing one goes nowhere.
        let dropped = egress_port == DROP_PORT || self.get(standard.multicast_group.slot) != 0;
        if let Some(fields) = self.get(standard.clone_fields).checked_sub(1) {
            self.send_clones(fields as usize, &packet, output);
        }
        if !dropped {
            self.set(self.program.standard.instance_type, 0);
            self.send(egress_port, &mut packet, output);
        }
    }

    fn parse(&mut self, packet: &mut Packet) {
        self.slots[..self.program.packet_end].fill(0);
        let length = packet.frame.len() as u128;
        self.slots[usize::from(self.program.standard.length)] = length;
        self.set(self.program.standard.packet_length, length);
        self.set(self.program.standard.ingress_port, packet.port.into());
        self.set(self.program.standard.timestamp, packet.now.into());
        self.set(self.program.standard.parser_error, self.program.no_error);
        self.run(self.program.parser, packet);
        self.run(self.program.verify_checksums, packet);
    }

    /// A clone is the packet as it arrived, with no metadata but the listed fields.
    fn send_clones(&mut self, fields: usize, packet: &Packet, output: &mut dyn FnMut(u16, &[u8])) {
        let session = self.get(self.program.standard.clone_session) as u32 & SESSION_MASK;
        let sessions = mem::take(&mut self.clone_sessions);
        let end = self.program.packet_end;
        self.original.clear();
        self.original.extend_from_slice(&self.slots[..end]);
        for replica in sessions.get(&session).into_iter().flatten() {
            let mut clone = Packet { payload: packet.frame, ..*packet };
            self.parse(&mut clone);
            self.slots[..self.program.metadata_end].fill(0);
            for &slot in &self.program.field_lists[fields] {
                self.slots[usize::from(slot)] = self.original[usize::from(slot)];
            }
            self.slots[usize::from(self.program.standard.length)] = packet.frame.len() as u128;
            self.set(self.program.standard.instance_type, INGRESS_CLONE);
            self.set(self.program.standard.replica, replica.instance.into());
            self.send(replica.port, &mut clone, output);
        }
        self.slots[..end].copy_from_slice(&self.original);
        self.clone_sessions = sessions;
    }

    /// Egress and the deparser.
    fn send(&mut self, port: u16, packet: &mut Packet, output: &mut dyn FnMut(u16, &[u8])) {
        self.set(self.program.standard.egress_port, port.into());
        self.set(self.program.standard.egress_spec, 0);
        self.set(self.program.standard.packet_length, self.get(self.program.standard.length));
        self.slots[usize::from(self.program.standard.exited)] = 0;
        self.run(self.program.egress, packet);
        if self.get(self.program.standard.egress_spec.slot) == DROP_PORT.into() {
            return;
        }
        self.run(self.program.update_checksums, packet);

        self.bytes.clear();
        let mut writer = Writer::new(&mut self.bytes);
        for header in self.program.emitted.iter().map(|&index| &self.program.headers[index]) {
            if self.slots[usize::from(header.valid)] != 0 {
                for field in &header.fields {
                    writer.put(self.slots[usize::from(field.slot)], field.width);
                }
                if let Some(varbit) = &header.varbit {
                    put_varbit(varbit, &self.slots, &mut writer);
                }
            }
        }
        writer.finish();
        self.bytes.extend_from_slice(packet.payload);
        output(port, &self.bytes);
    }

    fn get(&self, slot: Slot) -> u128 {
        self.slots[usize::from(slot)]
    }

    fn set(&mut self, field: Field, value: u128) {
        self.slots[usize::from(field.slot)] = value & ones(field.width);
    }

    fn run(&mut self, start: Address, packet: &mut Packet) {
        let Self { program, memory, slots, key, bytes, .. } = self;
        let slots = &mut **slots;
        let code = program.code.as_slice();
        let mut next = start as usize;

        macro_rules! slot {
            ($slot:expr) => {
                slots[$slot as usize]
            };
        }
        macro_rules! compute {
            ($operands:ident, |$a:ident, $b:ident| $result:expr) => {{
                let ($a, $b) = (slot!($operands.a), slot!($operands.b));
                slot!($operands.to) = $result & slot!($operands.mask);
            }};
        }
        macro_rules! jump_if {
            ($test:ident, $relation:tt) => {
                if slot!($test.a) $relation slot!($test.b) {
                    next = $test.target as usize;
                }
            };
        }

        loop {
            let op = &code[next];
            next += 1;
            match *op {
                Op::Copy(it) => slot!(it.to) = slot!(it.a) & slot!(it.mask),
                Op::Add(it) => compute!(it, |a, b| a.wrapping_add(b)),
                Op::Subtract(it) => compute!(it, |a, b| a.wrapping_sub(b)),
                Op::SaturatingAdd(it) => compute!(it, |a, b| a.saturating_add(b)),
                Op::SaturatingSubtract(it) => compute!(it, |a, b| a.saturating_sub(b)),
                Op::Multiply(it) => compute!(it, |a, b| a.wrapping_mul(b)),
                Op::And(it) => compute!(it, |a, b| a & b),
                Op::Or(it) => compute!(it, |a, b| a | b),
                Op::Xor(it) => compute!(it, |a, b| a ^ b),
                Op::ShiftLeft(it) => compute!(it, |a, b| if b < 128 { a << b } else { 0 }),
                Op::ShiftRight(it) => compute!(it, |a, b| if b < 128 { a >> b } else { 0 }),
                Op::Remainder(it) => {
                    compute!(it, |a, b| u128::from((a as u64).checked_rem(b as u64).unwrap_or(0)));
                }
                Op::Least(it) => compute!(it, |a, b| a.min(b)),
                Op::Equal(it) => compute!(it, |a, b| u128::from(a == b)),
                Op::Less(it) => compute!(it, |a, b| u128::from(a < b)),
                Op::Choose { to, condition, yes, no } => {
                    slot!(to) = slot!(if slot!(condition) != 0 { yes } else { no });
                }

                Op::Jump(target) => next = target as usize,
                Op::JumpIfEqual(test) => jump_if!(test, ==),
                Op::JumpUnlessEqual(test) => jump_if!(test, !=),
                Op::JumpIfLess(test) => jump_if!(test, <),
                Op::JumpUnlessLess(test) => jump_if!(test, >=),
                Op::Apply { table } => {
                    let table = &memory.tables[table as usize];
                    let row = table.look_up(|field| slot!(field.slot), key);
                    slot!(program.standard.hit) = row.is_some().into();
                    if let (Some(row), Some(counter)) = (row, table.counter) {
                        memory.counters[counter].cells[row].add(packet.frame);
                    }
                    let entry = row.map_or(&table.default, |row| &table.at(row).1);
                    slots[program.arguments..][..entry.arguments.len()]
                        .copy_from_slice(&entry.arguments);
                    next = table.actions[entry.action].start as usize;
                }
                Op::Stop => return,

                Op::Extract { header, extra } => {
                    let header = &program.headers[header as usize];
                    let extra = slot!(extra) as u32 as usize;
                    let fits = extra <= header.varbit.as_ref().map_or(0, |it| it.longest);
                    let rest = packet.payload.get(header.bytes + extra..);
                    let Some(rest) = rest.filter(|_| fits) else {
                        let code = rest.map_or(program.too_short, |_| program.too_long);
                        let error = program.standard.parser_error;
                        slot!(error.slot) = code & ones(error.width);
                        return;
                    };
                    let all = mem::replace(&mut packet.payload, rest);
                    let mut reader = Reader::new(all);
                    for field in &header.fields {
                        slot!(field.slot) = reader.take(field.width);
                    }
                    if let Some(varbit) = &header.varbit {
                        let mut reader = Reader::new(&all[header.bytes..][..extra]);
                        varbit.words.iter().for_each(|it| slot!(it.slot) = reader.take(it.width));
                        slot!(varbit.length.slot) = extra as u128;
                    }
                    slot!(header.valid) = 1;
                }
                Op::Hash { to, calculation } => {
                    let calculation = &program.calculations[calculation as usize];
                    bytes.clear();
                    let mut writer = Writer::new(bytes);
                    for (valid, input) in &calculation.inputs {
                        match input {
                            _ if slot!(*valid) == 0 => {}
                            Input::Field(field) => writer.put(slot!(field.slot), field.width),
                            Input::Varbit(varbit) => put_varbit(varbit, slots, &mut writer),
                        }
                    }
                    writer.finish();
                    if calculation.with_payload {
                        bytes.extend_from_slice(packet.payload);
                    }
                    slot!(to) = bits::hash(calculation.algorithm, bytes).into();
                }
                Op::Read { to, register, index, mask } => {
                    let cells = &mut memory.registers[register as usize].cells;
                    if let Some(cell) = cell(cells, slot!(index)) {
                        slot!(to) = *cell & slot!(mask);
                    }
                }
                Op::Write { register, index, value, mask } => {
                    let cells = &mut memory.registers[register as usize].cells;
                    if let Some(cell) = cell(cells, slot!(index)) {
                        *cell = slot!(value) & slot!(mask);
                    }
                }
                Op::Meter { to, meter, index, mask } => {
                    let array = &mut memory.meters[meter as usize];
                    let cost = if array.counts_bytes { packet.frame.len() as u64 } else { 1 };
                    if let Some(cell) = cell(&mut array.cells, slot!(index)) {
                        let color =
                            cell.as_mut().map_or(GREEN, |meter| meter.color(packet.now, cost));
                        slot!(to) = color & slot!(mask);
                    }
                }
                Op::Count { counter, index } => {
                    let cells = &mut memory.counters[counter as usize].cells;
                    if let Some(cell) = cell(cells, slot!(index)) {
                        cell.add(packet.frame);
                    }
                }
            }
        }
    }
}

fn put_varbit(varbit: &Varbit, slots: &Slots, writer: &mut Writer) {
    let mut left = 8 * slots[usize::from(varbit.length.slot)] as u32;
    for word in &varbit.words {
        let width = left.min(word.width);
        writer.put(slots[usize::from(word.slot)] >> (word.width - width), width);
        left -= width;
    }
}

fn cell<T>(cells: &mut [T], index: u128) -> Option<&mut T> {
    cells.get_mut(usize::try_from(index).ok()?)
}
