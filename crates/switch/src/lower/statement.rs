//! The primitives that actions are made of.

use super::expression::Term;
use super::layout::text;
use super::{Lowering, Result, Stage, check_width, invalid, missing, number, unsupported};
use crate::DROP_PORT;
use crate::bits::ones;
use crate::json::{self, Node};
use crate::program::{Field, Header, Op, Slot};

fn flag(slot: Slot) -> Field {
    Field { slot, width: 1 }
}

fn word(slot: Slot) -> Field {
    Field { slot, width: 32 }
}

/// The index of the register, meter or counter that `node` names.
fn array_index<'a>(
    kind: &str,
    mut names: impl Iterator<Item = &'a String>,
    node: &Node,
) -> Result<u16> {
    let name = text(node)?;
    let index = names.position(|known| known == name).ok_or_else(|| missing(kind, name))?;
    index.try_into().or_else(|_| unsupported(format!("more than {} {kind}s", u16::MAX)))
}

impl<'a> Lowering<'a> {
    /// Goes on at the end, unless the action has called `exit`.
    pub fn action(&mut self, action: &'a json::Action) -> Result<()> {
        for parameter in &action.runtime_data {
            check_width(
                parameter.bitwidth.into(),
                format_args!("a parameter of `{}`", action.name),
            )?;
        }
        self.parameters = &action.runtime_data;
        let labels: Vec<_> = (0..=action.primitives.len()).map(|_| self.code.label()).collect();
        for (position, call) in action.primitives.iter().enumerate() {
            self.code.place(labels[position]);
            self.code.start_statement();
            let label = |node| match usize::try_from(number(text(node)?)?) {
                Ok(to) if to > position => Ok(labels[to.min(labels.len() - 1)]),
                _ => unsupported(format!("the loop in the action `{}`", action.name)),
            };
            match (call.op.as_str(), call.parameters.as_slice()) {
                ("_jump", [to]) => self.code.emit(Op::Jump(label(to)?))?,
                ("_jump_if_zero", [value, to]) => self.branch(value, false, label(to)?)?,
                (name, operands) => self.primitive(name, operands)?,
            }
        }
        self.code.place(labels[labels.len() - 1]);
        self.parameters = &[];

        // As in BMv2, `exit` takes effect when the action ends.
        if action.primitives.iter().any(|call| call.op == "exit") {
            let stay = self.code.label();
            self.branch_on(self.layout.standard.exited, false, stay)?;
            self.code.emit(Op::Stop)?;
            self.code.place(stay);
        }
        Ok(())
    }

    pub fn primitive(&mut self, name: &str, operands: &[Node]) -> Result<()> {
        let standard = &self.layout.standard;
        let registers = self.source.register_arrays.iter().map(|register| &register.name);
        match (name, operands) {
            ("assign" | "set", [to, value]) => {
                let (to, value) = (self.layout.operand(to)?, self.term(value)?);
                self.store(value, to)
            }
            ("add_header", [header]) => self.set_validity(&self.layout.header(header)?, true),
            ("remove_header", [header]) => self.set_validity(&self.layout.header(header)?, false),
            ("assign_header", [to, from]) => {
                self.copy_header(&self.layout.header(to)?, &self.layout.header(from)?)
            }
            ("mark_to_drop", [_]) => {
                let (port, group) = (standard.egress_spec, standard.multicast_group);
                self.store(Term::constant(DROP_PORT.into()), port)?;
                self.store(Term::constant(0), group)
            }
            ("exit", []) => self.store(Term::constant(1), flag(standard.exited)),
            ("register_read", [to, register, index]) => {
                let register = array_index("register", registers, register)?;
                let (to, index) = (self.layout.operand(to)?, self.whole(index, name)?);
                let mask = self.code.constant(ones(to.width))?;
                self.code.emit(Op::Read { to: to.slot, register, index, mask })
            }
            ("register_write", [register, index, value]) => {
                let register = array_index("register", registers, register)?;
                let width = self.source.register_arrays[usize::from(register)].bitwidth;
                let (index, value) = (self.whole(index, name)?, self.term(value)?);
                let (value, mask) = (self.settle(value)?, self.code.constant(ones(width))?);
                self.code.emit(Op::Write { register, index, value, mask })
            }
            ("execute_meter", [meter, index, to]) => {
                let meters = self.source.meter_arrays.iter().map(|meter| &meter.name);
                let meter = array_index("meter", meters, meter)?;
                let (to, index) = (self.layout.operand(to)?, self.whole(index, name)?);
                let mask = self.code.constant(ones(to.width))?;
                self.code.emit(Op::Meter { to: to.slot, meter, index, mask })
            }
            ("count", [counter, index]) => {
                let counters = self.source.counter_arrays.iter().map(|counter| &counter.name);
                let counter = array_index("counter", counters, counter)?;
                let index = self.whole(index, name)?;
                self.code.emit(Op::Count { counter, index })
            }
            ("modify_field_with_hash_based_offset", [to, base, calculation, size]) => {
                self.hash([to, base, calculation, size])
            }
            ("clone_ingress_pkt_to_egress", [session, fields]) if self.stage == Stage::Ingress => {
                self.ask_for_clone(session, fields)
            }
            _ => unsupported(format!("the primitive `{name}`")),
        }
    }

    fn set_validity(&mut self, header: &Header, valid: bool) -> Result<()> {
        let unchanged = self.code.label();
        self.branch_on(header.valid, valid, unchanged)?;
        if valid {
            header.contents().try_for_each(|field| self.store(Term::constant(0), field))?;
        }
        self.store(Term::constant(valid.into()), flag(header.valid))?;
        let length = word(self.layout.standard.length);
        let op = if valid { Op::Add } else { Op::Subtract };
        let mut bytes = Term::constant(header.bytes as u128);
        if let Some(varbit) = &header.varbit {
            bytes = self.step(Op::Add, bytes, varbit.length.into(), 33)?;
        }
        let changed = self.step(op, length.into(), bytes, u32::MAX)?;
        self.store(changed, length)?;
        self.code.place(unchanged);
        Ok(())
    }

    fn copy_header(&mut self, to: &Header, from: &Header) -> Result<()> {
        let longest = |header: &Header| header.varbit.as_ref().map(|it| it.longest);
        if to.fields.len() != from.fields.len() || longest(to) != longest(from) {
            return invalid("a header is assigned from one of another type");
        }
        self.store(flag(from.valid).into(), flag(to.valid))?;
        to.contents().zip(from.contents()).try_for_each(|(to, from)| self.store(from.into(), to))
    }

    fn ask_for_clone(&mut self, session: &Node, fields: &Node) -> Result<()> {
        let id = number(text(fields)?)?;
        let index = self.source.field_lists.iter().position(|list| u128::from(list.id) == id);
        let index = index.ok_or_else(|| missing("field list", id))?;
        let session = self.term(session)?;
        self.store(session, word(self.layout.standard.clone_session))?;
        self.store(Term::constant(index as u128 + 1), word(self.layout.standard.clone_fields))
    }
}
