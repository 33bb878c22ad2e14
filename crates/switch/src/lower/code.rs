//! Assembles code: labels, and slots for constants and intermediate results.

use std::collections::BTreeMap;

use super::{Result, unsupported};
use crate::program::{Address, Op, Slot};

/// Actions are copied into each table that uses them, so a small file could make a lot of code.
const MAX_OPS: usize = 1 << 20;

pub struct Code {
    ops: Vec<Op>,
    labels: Vec<Address>,
    constants: BTreeMap<u128, Slot>,
    temporaries: Vec<Slot>,
    temporaries_in_use: usize,
    next_slot: usize,
}

pub fn slot_at(index: usize) -> Result<Slot> {
    Slot::try_from(index)
        .or_else(|_| unsupported(format!("more than {} fields and constants", Slot::MAX)))
}

impl Code {
    pub fn new(first_free_slot: usize) -> Self {
        let (ops, labels, constants, temporaries) = Default::default();
        Self {
            ops,
            labels,
            constants,
            temporaries,
            temporaries_in_use: 0,
            next_slot: first_free_slot,
        }
    }

    pub fn here(&self) -> Address {
        self.ops.len() as Address
    }

    pub fn emit(&mut self, op: Op) -> Result<()> {
        if self.ops.len() == MAX_OPS {
            return unsupported(format!("a program of more than {MAX_OPS} operations"));
        }
        self.ops.push(op);
        Ok(())
    }

    /// A label, which must be placed after every jump to it.
    pub fn label(&mut self) -> Address {
        self.labels.push(Address::MAX);
        self.labels.len() as Address - 1
    }

    pub fn place(&mut self, label: Address) {
        self.labels[label as usize] = self.here();
    }

    pub fn constant(&mut self, value: u128) -> Result<Slot> {
        if let Some(&slot) = self.constants.get(&value) {
            return Ok(slot);
        }
        let slot = self.fresh_slot()?;
        self.constants.insert(value, slot);
        Ok(slot)
    }

    /// A slot that is ours until the next [`Self::start_statement`].
    pub fn temporary(&mut self) -> Result<Slot> {
        if self.temporaries_in_use == self.temporaries.len() {
            let slot = self.fresh_slot()?;
            self.temporaries.push(slot);
        }
        self.temporaries_in_use += 1;
        Ok(self.temporaries[self.temporaries_in_use - 1])
    }

    pub fn start_statement(&mut self) {
        self.temporaries_in_use = 0;
    }

    fn fresh_slot(&mut self) -> Result<Slot> {
        self.next_slot += 1;
        slot_at(self.next_slot - 1)
    }

    /// The code with addresses in place of labels, and each constant with its slot.
    pub fn finish(mut self) -> (Vec<Op>, Vec<(u128, Slot)>) {
        for (address, op) in self.ops.iter_mut().enumerate() {
            let target = match op {
                Op::Jump(target) => target,
                Op::JumpIfEqual(test)
                | Op::JumpUnlessEqual(test)
                | Op::JumpIfLess(test)
                | Op::JumpUnlessLess(test) => &mut test.target,
                _ => continue,
            };
            *target = self.labels[*target as usize];
            debug_assert!(*target as usize > address && *target != Address::MAX);
        }
        (self.ops, self.constants.into_iter().collect())
    }
}
