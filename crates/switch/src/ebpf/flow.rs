//! Which values are still needed at each step of a program.
//! Jumps lead forward, so one pass from the end is enough.

use std::ops::Range;

use fixedbitset::FixedBitSet;

use crate::memory::Memory;
use crate::program::{Address, Input, Op, Program, Slot};

pub struct Flow {
    /// For each step, the slots that it or a later one may read before they are written. One more
    /// set follows, for the deparser.
    needed_before: Vec<FixedBitSet>,
    needed_after: Vec<FixedBitSet>,
    /// The slots that anything but `Extract` writes.
    assigned: FixedBitSet,
}

/// The slots that a step reads, and the one that it computes.
pub fn operands(op: &Op, program: &Program, memory: &Memory) -> (Vec<Slot>, Option<Slot>) {
    if let Some(it) = op.operands() {
        return (vec![it.a, it.b], Some(it.to));
    } else if let Some(test) = op.test() {
        return (vec![test.a, test.b], None);
    }
    match *op {
        Op::Choose { to, condition, yes, no } => (vec![condition, yes, no], Some(to)),
        Op::Apply { table } => {
            let key = memory.tables[table as usize].key.iter().map(|it| it.field.slot);
            (key.collect(), Some(program.standard.hit))
        }
        Op::Hash { to, calculation } => {
            let mut slots = Vec::new();
            for (valid, input) in &program.calculations[calculation as usize].inputs {
                slots.push(*valid);
                match input {
                    Input::Field(field) => slots.push(field.slot),
                    Input::Varbit(it) => {
                        slots.extend(it.words.iter().chain([&it.length]).map(|field| field.slot));
                    }
                }
            }
            (slots, Some(to))
        }
        // An index beyond the end leaves `to` as it was.
        Op::Read { to, index, .. } | Op::Meter { to, index, .. } => (vec![index, to], Some(to)),
        Op::Write { index, value, .. } => (vec![index, value], None),
        Op::Count { index, .. } | Op::Extract { extra: index, .. } => (vec![index], None),
        _ => (Vec::new(), None),
    }
}

/// Whether a step does nothing but compute its result.
pub fn is_pure(op: &Op) -> bool {
    op.operands().is_some() || matches!(op, Op::Choose { .. } | Op::Hash { .. } | Op::Read { .. })
}

/// The steps that may follow in the same stage.
pub fn successors(address: usize, program: &Program, memory: &Memory) -> Vec<usize> {
    match program.code[address] {
        Op::Stop => Vec::new(),
        Op::Jump(target) => vec![target as usize],
        Op::Apply { table } => {
            memory.tables[table as usize].actions.iter().map(|it| it.start as usize).collect()
        }
        op => op.test().map(|it| it.target as usize).into_iter().chain([address + 1]).collect(),
    }
}

/// The steps of the stage that begins at `start`.
pub fn stage(program: &Program, start: Address) -> Range<usize> {
    let later =
        [program.verify_checksums, program.ingress, program.egress, program.update_checksums];
    let end = later.into_iter().find(|&next| next > start);
    start as usize..end.map_or(program.code.len(), |end| end as usize)
}

impl Flow {
    pub fn new(program: &Program, memory: &Memory) -> Self {
        let (code, standard) = (&program.code, &program.standard);
        let effects: Vec<_> = code.iter().map(|op| operands(op, program, memory)).collect();
        let used = effects.iter().flat_map(|(reads, to)| reads.iter().chain(to));
        let slots = used.map(|&slot| usize::from(slot) + 1).max().unwrap_or(0);
        let empty = FixedBitSet::with_capacity(slots.max(program.packet_end));
        let mut assigned = empty.clone();
        assigned.extend(effects.iter().filter_map(|&(_, to)| to).map(usize::from));

        let mut before = vec![empty.clone(); code.len() + 1];
        let mut after = vec![empty.clone(); code.len()];
        // The deparser takes a field that nothing assigns from the header's own bytes.
        for header in program.emitted.iter().map(|&index| &program.headers[index]) {
            let changed = header.contents().map(|it| it.slot).filter(|&it| assigned[it.into()]);
            let length = header.varbit.iter().map(|it| it.length.slot);
            before[code.len()].extend(changed.chain(length).chain([header.valid]).map(usize::from));
        }
        for start in [
            program.update_checksums,
            program.egress,
            program.ingress,
            program.verify_checksums,
            program.parser,
        ] {
            let steps = stage(program, start);
            let mut at_end = before[steps.end].clone();
            if start == program.parser {
                // A clone goes from the parser straight to egress.
                let egress = before[program.egress as usize].ones();
                at_end.extend(egress.filter(|&slot| slot >= program.metadata_end));
            } else if start == program.ingress {
                let fate = [standard.egress_spec.slot, standard.multicast_group.slot];
                let clone = [standard.clone_session, standard.clone_fields];
                let listed = program.field_lists.iter().flatten().copied();
                at_end.extend(fate.into_iter().chain(clone).chain(listed).map(usize::from));
                if at_end[standard.packet_length.slot.into()] {
                    at_end.insert(standard.length.into());
                }
            } else if start == program.egress {
                at_end.insert(standard.egress_spec.slot.into());
            }
            for address in steps.rev() {
                let mut needed = empty.clone();
                for next in successors(address, program, memory) {
                    needed.union_with(&before[next]);
                }
                after[address] = needed.clone();
                let (op, (reads, to)) = (&code[address], &effects[address]);
                if let Op::Extract { header, .. } = *op {
                    let header = &program.headers[header as usize];
                    header.contents().for_each(|field| needed.remove(field.slot.into()));
                }
                if let Op::Stop | Op::Extract { .. } = op {
                    needed.union_with(&at_end);
                }
                if !is_pure(op) || to.is_some_and(|to| needed[to.into()]) {
                    to.inspect(|&to| needed.remove(to.into()));
                    needed.extend(reads.iter().copied().map(usize::from));
                }
                before[address] = needed;
            }
        }
        Self { needed_before: before, needed_after: after, assigned }
    }

    pub fn is_needed_at(&self, address: Address, slot: Slot) -> bool {
        self.needed_before[address as usize][slot.into()]
    }

    pub fn is_needed_after(&self, address: usize, slot: Slot) -> bool {
        self.needed_after[address][slot.into()]
    }

    pub fn is_assigned(&self, slot: Slot) -> bool {
        self.assigned[slot.into()]
    }
}
