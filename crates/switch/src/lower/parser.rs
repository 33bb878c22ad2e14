//! The parser and the deparser.

use std::collections::HashMap;

use super::expression::Term;
use super::graph::Graph;
use super::layout::text;
use super::{Lowering, Result, check_width, invalid, number, unsupported};
use crate::bits::ones;
use crate::json::{Call, Node, State};
use crate::program::{Address, Op, Test};

impl<'a> Lowering<'a> {
    pub fn parser(&mut self) -> Result<Address> {
        let [parser] = self.source.parsers.as_slice() else {
            return invalid("v1model has one parser");
        };
        let states: HashMap<_, _> =
            parser.parse_states.iter().map(|it| (it.name.as_str(), it)).collect();
        let successors = |name: &str| {
            Some(states.get(name)?.transitions.iter().map(|it| it.next_state.as_deref()).collect())
        };
        let graph =
            Graph::new("parser state", Some(&parser.init_state), successors, &mut self.code)?;

        let start = self.code.here();
        for (position, &name) in graph.order.iter().enumerate() {
            self.code.place(graph.label(Some(name)));
            states[name].parser_ops.iter().try_for_each(|call| self.parser_op(call))?;
            self.select(states[name], &graph, position)?;
        }
        graph.finish(&mut self.code)?;
        Ok(start)
    }

    fn parser_op(&mut self, call: &Call) -> Result<()> {
        self.code.start_statement();
        match (call.op.as_str(), call.parameters.as_slice()) {
            ("extract", [header]) => self.extract(header, Term::constant(0)),
            ("extract_VL", [header, bits]) => {
                let (whole_bytes, bits) = (self.code.label(), self.term(bits)?.masked(ones(32)));
                let odd_bits = self.settle(bits.masked(7))?;
                self.branch_on(odd_bits, false, whole_bytes)?;
                self.reject(Term::constant(self.error("ParserInvalidArgument")?))?;
                self.code.place(whole_bytes);
                let bytes = self.step(Op::ShiftRight, bits, Term::constant(3), 32)?;
                self.extract(header, bytes)
            }
            ("verify", [condition, error]) => {
                let passed = self.code.label();
                self.branch(condition, true, passed)?;
                let error = self.term(error)?;
                self.reject(error)?;
                self.code.place(passed);
                Ok(())
            }
            ("set", operands) => self.primitive("set", operands),
            ("primitive", [inner]) => self.primitive(&inner.op, &inner.parameters),
            (other, _) => unsupported(format!("the parser operation `{other}`")),
        }
    }

    fn extract(&mut self, header: &Node, extra_bytes: Term) -> Result<()> {
        let header = self.layout.header_index(text(header)?)? as u32;
        let extra = self.settle(extra_bytes)?;
        self.code.emit(Op::Extract { header, extra })
    }

    fn reject(&mut self, error: Term) -> Result<()> {
        self.store(error, self.layout.standard.parser_error)?;
        self.code.emit(Op::Stop)
    }

    fn select(&mut self, state: &'a State, graph: &Graph<'a>, position: usize) -> Result<()> {
        self.code.start_statement();
        // The key is its fields side by side, each padded to whole bytes.
        let (mut key, mut width) = (Term::constant(0), 0);
        for node in &state.transition_key {
            let field = self.layout.operand(node)?;
            let padded = field.width.next_multiple_of(8);
            let total =
                check_width((width + padded).into(), format_args!("the key of `{}`", state.name))?;
            key = if width == 0 {
                field.into()
            } else {
                let shifted =
                    self.step(Op::ShiftLeft, key, Term::constant(padded.into()), total)?;
                self.step(Op::Or, shifted, field.into(), total)?
            };
            width = total;
        }

        for transition in &state.transitions {
            let next = transition.next_state.as_deref();
            let Some(value) = transition.value.as_deref().filter(|&value| value != "default")
            else {
                return graph.leave(position, next, &mut self.code);
            };
            let mask = transition.mask.as_deref().map_or(Ok(u128::MAX), number)?;
            let (a, b) =
                (self.settle(key.masked(mask))?, self.code.constant(number(value)? & mask)?);
            self.code.emit(Op::JumpIfEqual(Test { a, b, target: graph.label(next) }))?;
        }
        // BMv2 accepts a packet that matches no case.
        graph.leave(position, None, &mut self.code)
    }

    /// The headers to emit.
    pub fn deparser(&self) -> Result<Vec<usize>> {
        let [deparser] = self.source.deparsers.as_slice() else {
            return invalid("v1model has one deparser");
        };
        if let Some(call) = deparser.primitives.first() {
            return unsupported(format!("`{}` in the deparser", call.op));
        }
        deparser.order.iter().map(|name| self.layout.header_index(name)).collect()
    }
}
