//! Finds the registers that can do without the lock that the others share.

use std::collections::{HashMap, HashSet};
use std::mem::{Discriminant, discriminant};

use super::flow::{Flow, operands, stage, successors};
use crate::bits::ones;
use crate::memory::Memory;
use crate::program::{Op, Program, Slot};

pub struct Registers {
    /// Those that are only read or added to, which takes one atomic instruction. P4 has no such
    /// operation: it is a read, a sum and a write.
    pub lock_free: HashSet<u16>,
    /// The reads and writes that belong to such an addition.
    pub additions: HashSet<usize>,
    /// Those that a packet uses once at most, and before any other that needs a lock. It then locks
    /// only the cell. Locks are always taken in that order, so no two packets can wait for each other.
    pub locked_by_cell: HashSet<u16>,
}

/// Numbers values so that equal ones get the same number. p4c often works an index out twice.
#[derive(Default)]
struct Values {
    of_slots: HashMap<Slot, usize>,
    of_steps: HashMap<(Discriminant<Op>, [usize; 3]), usize>,
    count: usize,
}

impl Values {
    fn fresh(&mut self) -> usize {
        self.count += 1;
        self.count
    }

    fn of(&mut self, slot: Slot) -> usize {
        let fresh = self.fresh();
        *self.of_slots.entry(slot).or_insert(fresh)
    }

    fn follow(&mut self, op: &Op, program: &Program, memory: &Memory) {
        let mut value = self.fresh();
        match op.operands() {
            Some(it)
                if matches!(op, Op::Copy(_)) && program.constant(it.mask) == Some(u128::MAX) =>
            {
                value = self.of(it.a);
            }
            Some(it) => {
                let step = (discriminant(op), [it.a, it.b, it.mask].map(|slot| self.of(slot)));
                value = *self.of_steps.entry(step).or_insert(value);
            }
            None if matches!(op, Op::Apply { .. } | Op::Extract { .. }) => self.of_slots.clear(),
            None => {}
        }
        self.of_slots.extend(operands(op, program, memory).1.map(|to| (to, value)));
    }
}

impl Registers {
    pub fn find(program: &Program, memory: &Memory, flow: &Flow) -> Self {
        let jumps = (0..program.code.len()).flat_map(|from| {
            successors(from, program, memory).into_iter().filter(move |&to| to != from + 1)
        });
        let targets: HashSet<_> = jumps.collect();
        // For each read and write, its register and the number of its index's value.
        let (mut values, mut cells) = (Values::default(), HashMap::new());
        for (address, op) in program.code.iter().enumerate() {
            if targets.contains(&address) || matches!(op, Op::Stop) {
                values.of_slots.clear();
            }
            if let Op::Read { register, index, .. } | Op::Write { register, index, .. } = *op {
                cells.insert(address, (register, values.of(index)));
            }
            values.follow(op, program, memory);
        }
        let pair = |&read: &usize| {
            let write = end_of_addition(read, &targets, program, memory, flow)?;
            (cells[&read] == cells[&write]).then_some([read, write])
        };
        let mut steps: HashSet<_> = cells.keys().filter_map(pair).flatten().collect();

        let narrow = (0..).zip(&memory.registers).filter(|(_, it)| it.width <= 64);
        let mut lock_free: HashSet<_> = narrow.map(|(register, _)| register).collect();
        for (address, (register, _)) in &cells {
            if matches!(program.code[*address], Op::Write { .. }) && !steps.contains(address) {
                lock_free.remove(register);
            }
        }
        steps.retain(|address| lock_free.contains(&cells[address].0));
        let locked = cells.into_iter().map(|(address, (register, _))| (address, register));
        let locked = locked.filter(|(_, register)| !lock_free.contains(register)).collect();
        Self { locked_by_cell: used_first(&locked, program, memory), lock_free, additions: steps }
    }
}

/// Of the registers that these steps use, those for which no other such step can come earlier.
fn used_first(steps: &HashMap<usize, u16>, program: &Program, memory: &Memory) -> HashSet<u16> {
    // The other stages run again for each clone.
    let ingress = stage(program, program.ingress);
    let mut is_late: Vec<_> = (0..program.code.len()).map(|it| !ingress.contains(&it)).collect();
    is_late[ingress.start] = steps.keys().any(|&address| address < ingress.start);
    for address in ingress {
        for next in successors(address, program, memory) {
            is_late[next] |= is_late[address] || steps.contains_key(&address);
        }
    }
    let late: HashSet<_> = steps.iter().filter(|(at, _)| is_late[**at]).map(|it| it.1).collect();
    steps.values().copied().filter(|register| !late.contains(register)).collect()
}

/// The write that stores what `read` has read plus something, if nothing else sees either.
fn end_of_addition(
    read: usize,
    targets: &HashSet<usize>,
    program: &Program,
    memory: &Memory,
    flow: &Flow,
) -> Option<usize> {
    let Op::Read { to, register, mask, .. } = program.code[read] else { return None };
    let all = ones(memory.registers[usize::from(register)].width);
    let keeps_all = |mask| program.constant(mask).is_some_and(|mask| mask & all == all);
    let mut sums = Vec::from_iter(keeps_all(mask).then_some(to));
    for address in (read + 1..program.code.len()).take_while(|it| !targets.contains(it)) {
        let op = &program.code[address];
        if let Op::Write { value, .. } = *op {
            let is_seen = sums.iter().any(|&sum| flow.is_needed_after(address, sum));
            return (sums.contains(&value) && !is_seen).then_some(address);
        }
        let it = op.operands()?;
        let from_sum = [it.a, it.b].map(|slot| sums.contains(&slot));
        sums.retain(|&sum| sum != it.to);
        match (op, from_sum) {
            (_, [false, false]) => {}
            (Op::Copy(_), _) | (Op::Add(_), [true, false] | [false, true])
                if keeps_all(it.mask) =>
            {
                sums.push(it.to)
            }
            _ => return None,
        }
    }
    None
}
