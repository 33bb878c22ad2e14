//! The stages of v1model in their order, as [`crate::machine`] has them.

use tidemark_ebpf::asm::{Alu, At, If, R0, R1, R2, R8, R9};

use super::Result;
use super::compiler::{
    CELL_LOCK, Compiler, HOLDS_LOCK, INGRESS_PORT, Place, SCRATCH, SPARE, WIRE_BYTES,
};
use super::layout::{MAX_REPLICAS, Map};
use super::ports::{DROP, Wiring};
use crate::bits::ones;
use crate::machine::{INGRESS_CLONE, SESSION_MASK};
use crate::program::{Address, Field, Slot};
use crate::{CPU_PORT, DROP_PORT};

impl Compiler<'_> {
    pub fn main(&mut self, wiring: &Wiring) -> Result<()> {
        let (program, standard) = (self.program, &self.program.standard);
        self.arrive(wiring);
        self.asm.store(HOLDS_LOCK, 0);
        self.asm.store(CELL_LOCK, 0);
        self.parse()?;
        self.stage(program.verify_checksums)?;
        self.stage(program.ingress)?;
        if self.flow.is_assigned(standard.clone_fields) {
            let send_clone = self.loop_body(Self::send_clone)?;
            let none = self.skip_unless(standard.clone_fields);
            self.repeat(MAX_REPLICAS as i32, send_clone, SCRATCH);
            self.asm.place(none);
        }
        // No multicast group can be made, and a packet for a missing one goes nowhere.
        self.get(R1, standard.multicast_group.slot);
        self.asm.jump_if(R1, If::Unequal, 0, self.abandon);
        self.get(R1, standard.egress_spec.slot);
        self.asm.jump_if(R1, If::Equal, i32::from(DROP_PORT), self.abandon);
        let port = self.word(Place::EgressPort);
        self.asm.store(port, R1);
        self.clear(program.egress, [standard.instance_type.slot]);
        self.egress()?;

        self.asm.load(R1, port);
        let to_wire = self.asm.skip_if(R1, If::Unequal, i32::from(CPU_PORT));
        self.hand_over();
        self.asm.jump(self.abandon);
        self.asm.place(to_wire);
        self.rewrite();
        self.unlock_registers();
        self.depart(wiring);

        self.asm.place(self.abandon);
        self.unlock_registers();
        self.asm.exit(DROP);
        Ok(())
    }

    /// Zeroes those of `slots` that the stage at `start` needs.
    fn clear(&mut self, start: Address, slots: impl IntoIterator<Item = Slot>) {
        let flow = self.flow;
        let needed = slots.into_iter().filter(|&slot| flow.is_needed_at(start, slot));
        needed.for_each(|slot| self.put(slot, 0, 0));
    }

    fn set(&mut self, field: Field, from: At) {
        self.asm.load(R1, from);
        self.asm.mask(R1, ones(field.width) as u64, R2);
        self.put(field.slot, R1, 0);
    }

    fn set_length(&mut self) {
        self.set(Field { slot: self.program.standard.length, width: 32 }, WIRE_BYTES);
    }

    fn parse(&mut self) -> Result<()> {
        let (program, standard) = (self.program, &self.program.standard);
        self.clear(program.parser, 0..program.packet_end as Slot);
        let parsed = self.word(Place::Parsed);
        self.asm.store(parsed, 0);
        self.set_length();
        self.set(standard.packet_length, WIRE_BYTES);
        self.set(standard.ingress_port, INGRESS_PORT);
        self.put(standard.parser_error.slot, program.no_error as i32, 0);
        if !self.clock_can_wait() && self.flow.is_needed_at(program.parser, standard.timestamp.slot)
        {
            self.read_clock();
        }
        self.stage(program.parser)
    }

    /// Egress and the checksums. Leaves the length of the new headers in R8.
    fn egress(&mut self) -> Result<()> {
        let (program, standard) = (self.program, &self.program.standard);
        let (port, length) = (self.word(Place::EgressPort), self.slot(standard.length));
        self.set(standard.egress_port, port);
        self.set(standard.packet_length, length);
        self.clear(program.egress, [standard.egress_spec.slot, standard.exited]);
        self.stage(program.egress)?;
        self.get(R1, standard.egress_spec.slot);
        self.asm.jump_if(R1, If::Equal, i32::from(DROP_PORT), self.abandon);
        self.stage(program.update_checksums)?;
        self.pack_headers();
        Ok(())
    }

    /// One round for each replica. A clone is the packet as it arrived, with no metadata but the
    /// listed fields. It leaves by way of the process, so that the packet itself stays as it is.
    fn send_clone(&mut self) -> Result<()> {
        let (program, standard) = (self.program, &self.program.standard);
        let (session, list) = (self.slot(standard.clone_session), self.slot(standard.clone_fields));
        let originals = |list: &Vec<Slot>| list.iter().map(|&it| self.slot(it)).collect::<Vec<_>>();
        let originals: Vec<_> = program.field_lists.iter().map(originals).collect();
        self.in_clone = true;
        self.asm.copy(R8, R1);
        self.asm.load(R1, session);
        self.asm.alu(Alu::And, R1, SESSION_MASK as i32);
        self.asm.store(SPARE, R1);
        self.look_up(Map::Sessions, SPARE);
        self.asm.jump_if(R0, If::Equal, 0, self.abandon);
        self.asm.load(R1, At::word(R0, 0));
        self.asm.jump_if(R8, If::NotBelow, R1, self.abandon);
        self.asm.jump_if(R8, If::NotBelow, MAX_REPLICAS as i32, self.abandon);
        self.asm.alu(Alu::Shl, R8, 3);
        self.asm.alu(Alu::Add, R0, R8);
        let (port, instance) = (self.word(Place::EgressPort), self.word(Place::Replica));
        for (to, offset) in [(port, 0), (instance, 2)] {
            self.asm.load(R9, At::word(R0, 8).part(offset, 2));
            self.asm.store(to, R9);
        }

        // If this clone is dropped, the next may still go.
        let next = self.asm.label();
        let last = std::mem::replace(&mut self.abandon, next);
        self.parse()?;
        self.clear(program.egress, 0..program.metadata_end as Slot);
        for (number, (slots, originals)) in (1..).zip(program.field_lists.iter().zip(originals)) {
            self.asm.load(R1, list);
            let other = self.asm.skip_if(R1, If::Unequal, number);
            for (&slot, original) in slots.iter().zip(originals) {
                self.asm.load(R1, original);
                self.asm.load(R2, original.nth(usize::from(self.width(slot) > 64)));
                self.put(slot, R1, R2);
            }
            self.asm.place(other);
        }
        self.set_length();
        self.put(standard.instance_type.slot, INGRESS_CLONE as i32, 0);
        self.set(standard.replica, instance);
        self.egress()?;
        self.hand_over();
        self.asm.place(next);
        (self.abandon, self.in_clone) = (last, false);
        Ok(())
    }
}
