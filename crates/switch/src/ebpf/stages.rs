//! Translates one stage of the program, step by step.

use tidemark_ebpf::asm::{Alu, Helper, If, R0, R1};

use super::Result;
use super::compiler::Compiler;
use super::flow::{is_pure, operands, stage, successors};
use crate::bits::ones;
use crate::program::{Address, Op, Slot};

impl Compiler<'_> {
    /// Goes on at the end of what it writes.
    pub fn stage(&mut self, start: Address) -> Result<()> {
        let (program, memory) = (self.program, self.memory);
        let steps = stage(program, start);
        let labels: Vec<_> = (0..=steps.len()).map(|_| self.asm.label()).collect();
        let label = |address: Address| labels[address as usize - start as usize];
        let end = label(steps.end as Address);
        // Whether every path to a step has taken the lock.
        let mut locked = vec![true; steps.end];
        locked[steps.start] = false;
        let actions: Vec<_> = memory.tables.iter().flat_map(|table| &table.actions).collect();

        for address in steps {
            self.asm.place(label(address as Address));
            for action in actions.iter().filter(|action| action.start as usize == address) {
                self.note_arguments(&action.widths);
            }
            let op = &program.code[address];
            let (reads, to) = operands(op, program, memory);
            let is_idle =
                is_pure(op) && to.is_some_and(|to| !self.flow.is_needed_after(address, to));
            let guarded = match *op {
                Op::Read { register, index, .. } | Op::Write { register, index, .. }
                    if !is_idle && !self.registers.lock_free.contains(&register) =>
                {
                    Some((self.registers.locked_by_cell.contains(&register), index))
                }
                _ => None,
            };
            let needs_lock = matches!(guarded, Some((false, _)));
            for next in successors(address, program, memory) {
                locked[next] &= locked[address] || needs_lock;
            }
            if is_idle {
                continue;
            } else if let Some((true, index)) = guarded {
                self.lock_cell(index)?;
            } else if needs_lock && !locked[address] {
                self.lock_registers()?;
            }
            if reads.contains(&program.standard.timestamp.slot) && self.clock_can_wait() {
                self.get(R1, program.standard.timestamp.slot);
                let known = self.asm.skip_if(R1, If::Unequal, 0);
                self.read_clock();
                self.asm.place(known);
            }

            let is_addition = self.registers.additions.contains(&address);
            match *op {
                _ if let Some(it) = op.operands() => self.compute(op, it),
                _ if let Some(it) = op.test() => self.branch(op, it, label(it.target)),
                Op::Choose { to, condition, yes, no } => self.choose(to, condition, yes, no),
                Op::Jump(target) => self.asm.jump(label(target)),
                Op::Apply { table } => self.apply(table as usize, label)?,
                Op::Extract { header, extra } => self.extract(header as usize, extra, address, end),
                Op::Hash { to, calculation } => self.hash(to, calculation)?,
                // What is then written is the amount to add.
                Op::Read { to, .. } if is_addition => self.put(to, 0, 0),
                Op::Read { to, register, index, mask } => self.read(to, register, index, mask),
                Op::Write { register, index, value, .. } => {
                    self.write(register, index, value, is_addition);
                }
                Op::Meter { to, meter, index, mask } => self.meter(to, meter, index, mask)?,
                Op::Count { counter, index } => {
                    self.get(R1, index);
                    self.count(counter.into(), Some(index));
                }
                _ => self.asm.jump(end),
            }
        }
        self.asm.place(end);
        Ok(())
    }

    pub fn note_arguments(&mut self, widths: &[u32]) {
        for (slot, &width) in (self.program.arguments..).zip(widths) {
            self.note_width(slot as Slot, width);
        }
    }

    /// Whether the clock, which is slow to read, can be left until a step asks for it.
    pub fn clock_can_wait(&self) -> bool {
        let slot = self.program.standard.timestamp.slot;
        let is_listed = self.program.field_lists.iter().any(|list| list.contains(&slot));
        !self.in_clone && !is_listed && !self.flow.is_assigned(slot)
    }

    /// Microseconds since the machine started, so that a new process does not set it back.
    pub fn read_clock(&mut self) {
        let timestamp = self.program.standard.timestamp;
        self.asm.call(Helper::Nanoseconds);
        self.asm.alu(Alu::Div, R0, 1000);
        self.asm.mask(R0, ones(timestamp.width) as u64, R1);
        self.put(timestamp.slot, R0, 0);
    }
}
