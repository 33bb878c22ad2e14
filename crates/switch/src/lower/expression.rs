//! Expressions and conditions.
//!
//! BMv2 computes with unbounded integers, and we modulo 2^128. The two agree on the low bits of
//! sums, products and bitwise operations, which is all that p4c keeps of them. Comparisons and right
//! shifts need the whole number, so we track how wide each value can be, and refuse those that
//! might have wrapped.

use super::code::slot_at;
use super::layout::text;
use super::{Lowering, MAX_WIDTH, Result, invalid, number, unsupported};
use crate::bits::ones;
use crate::json::{Content, Node};
use crate::program::{Address, Field, Op, Operands, Slot, Test};

/// The width of a value that may be negative or too large for a slot.
const WRAPPED: u32 = MAX_WIDTH + 1;

/// A value whose last step is not emitted yet, so that a mask and a destination can be folded in.
#[derive(Clone, Copy)]
pub struct Term {
    form: Form,
    /// The value is below 2 to this power.
    width: u32,
}

#[derive(Clone, Copy)]
enum Form {
    Constant(u128),
    Slot(Slot),
    Step { op: fn(Operands) -> Op, a: Slot, b: Slot, mask: u128 },
}

impl Term {
    pub fn constant(value: u128) -> Self {
        Self { form: Form::Constant(value), width: MAX_WIDTH - value.leading_zeros() }
    }

    pub fn masked(self, keep: u128) -> Self {
        let form = match self.form {
            _ if self.width < WRAPPED && ones(self.width) & !keep == 0 => return self,
            Form::Constant(value) => return Self::constant(value & keep),
            Form::Slot(a) => Form::Step { op: Op::Copy, a, b: a, mask: keep },
            Form::Step { op, a, b, mask } => Form::Step { op, a, b, mask: mask & keep },
        };
        Self { form, width: self.width.min(Self::constant(keep).width) }
    }

    fn whole(self, operator: &str) -> Result<Self> {
        if self.width < WRAPPED {
            return Ok(self);
        }
        unsupported(format!(
            "`{operator}` on a value that may be negative or over {MAX_WIDTH} bits"
        ))
    }
}

impl From<Field> for Term {
    fn from(field: Field) -> Self {
        Self { form: Form::Slot(field.slot), width: field.width }
    }
}

/// Strips the layers that only say "this is an expression".
fn unwrapped(mut node: &Node) -> &Node {
    while let ("expression", Content::Node(inner)) = (node.kind.as_str(), &node.value) {
        node = inner;
    }
    node
}

fn operand<'a>(node: &Node, side: &'a Option<Box<Node>>) -> Result<&'a Node> {
    side.as_deref().map_or_else(|| invalid(format!("`{}` lacks an operand", node.op)), Ok)
}

/// Whether a comparison tests equality rather than order, swaps its operands, and is negated.
fn comparison(operator: &str) -> Option<(bool, bool, bool)> {
    Some(match operator {
        "==" => (true, false, false),
        "!=" => (true, false, true),
        "<" => (false, false, false),
        ">" => (false, true, false),
        ">=" => (false, false, true),
        "<=" => (false, true, true),
        _ => return None,
    })
}

impl Lowering<'_> {
    pub fn term(&mut self, node: &Node) -> Result<Term> {
        let node = unwrapped(node);
        match (node.kind.as_str(), &node.value) {
            ("", _) => self.operation(node),
            ("field", name) => Ok(self.layout.named(name)?.into()),
            ("hexstr", _) => Ok(Term::constant(number(text(node)?)?)),
            ("bool", &Content::Number(value)) => Ok(Term::constant((value != 0).into())),
            ("runtime_data" | "local", &Content::Number(index)) => {
                let Some(parameter) = self.parameters.get(index as usize) else {
                    return invalid(format!("an action has no parameter {index}"));
                };
                let slot = slot_at(self.layout.packet_end + index as usize)?;
                Ok(Field { slot, width: parameter.bitwidth }.into())
            }
            (other, _) => unsupported(format!("the operand `{other}`")),
        }
    }

    /// The slot of a value that `user` needs all of.
    pub fn whole(&mut self, node: &Node, user: &str) -> Result<Slot> {
        let term = self.term(node)?.whole(user)?;
        self.settle(term)
    }

    pub fn settle(&mut self, term: Term) -> Result<Slot> {
        match term.form {
            Form::Constant(value) => self.code.constant(value),
            Form::Slot(slot) => Ok(slot),
            Form::Step { .. } => {
                let slot = self.code.temporary()?;
                self.store(term, Field { slot, width: MAX_WIDTH })?;
                Ok(slot)
            }
        }
    }

    pub fn store(&mut self, term: Term, to: Field) -> Result<()> {
        let term = term.masked(ones(to.width));
        let (op, a, b, mask) = match term.form {
            Form::Step { op, a, b, mask } => (op, a, b, mask),
            _ => self.settle(term).map(|a| (Op::Copy as fn(_) -> _, a, a, u128::MAX))?,
        };
        let mask = self.code.constant(mask)?;
        self.code.emit(op(Operands { to: to.slot, a, b, mask }))
    }

    pub fn step(&mut self, op: fn(Operands) -> Op, a: Term, b: Term, width: u32) -> Result<Term> {
        let form = Form::Step { op, a: self.settle(a)?, b: self.settle(b)?, mask: u128::MAX };
        Ok(Term { form, width: width.min(WRAPPED) })
    }

    fn operation(&mut self, node: &Node) -> Result<Term> {
        let operator = node.op.as_str();
        match (operator, &node.left) {
            ("?", _) => self.choice(node),
            ("usat_cast", _) => self.saturated(node),
            ("valid", _) => {
                let slot = self.layout.header(operand(node, &node.right)?)?.valid;
                Ok(Field { slot, width: 1 }.into())
            }
            (_, None) => {
                let value = self.term(operand(node, &node.right)?)?;
                self.unary(operator, value)
            }
            (_, Some(left)) => {
                let (a, b) = (self.term(left)?, self.term(operand(node, &node.right)?)?);
                self.binary(operator, a, b)
            }
        }
    }

    fn unary(&mut self, operator: &str, value: Term) -> Result<Term> {
        let zero = Term::constant(0);
        match operator {
            "b2d" => Ok(value),
            "d2b" if value.width <= 1 => Ok(value),
            "d2b" => self.step(Op::Less, zero, value.whole(operator)?, 1),
            "not" => self.step(Op::Equal, value, zero, 1),
            "~" => self.step(Op::Xor, value, Term::constant(u128::MAX), WRAPPED),
            "-" => self.step(Op::Subtract, zero, value, WRAPPED),
            _ => unsupported(format!("the operator `{operator}`")),
        }
    }

    fn binary(&mut self, operator: &str, a: Term, b: Term) -> Result<Term> {
        if let Some((equality, swapped, negated)) = comparison(operator) {
            let (a, b) = if swapped { (b, a) } else { (a, b) };
            let op = if equality { Op::Equal } else { Op::Less };
            let holds = self.step(op, a.whole(operator)?, b.whole(operator)?, 1)?;
            return if negated { self.unary("not", holds) } else { Ok(holds) };
        }
        let wider = a.width.max(b.width);
        match (operator, a.form, b.form) {
            ("&", _, Form::Constant(mask)) => Ok(a.masked(mask)),
            ("&", Form::Constant(mask), _) => Ok(b.masked(mask)),
            ("&" | "and", ..) => self.step(Op::And, a, b, a.width.min(b.width)),
            ("|" | "or", ..) => self.step(Op::Or, a, b, wider),
            ("^", ..) => self.step(Op::Xor, a, b, wider),
            ("+", ..) => self.step(Op::Add, a, b, wider + 1),
            ("-", ..) => self.step(Op::Subtract, a, b, WRAPPED),
            ("*", ..) => self.step(Op::Multiply, a, b, a.width + b.width),
            ("<<", _, Form::Constant(by @ ..128)) => {
                self.step(Op::ShiftLeft, a, b, a.width + by as u32)
            }
            ("<<", ..) => self.step(Op::ShiftLeft, a, b.whole(operator)?, WRAPPED),
            (">>", ..) => {
                self.step(Op::ShiftRight, a.whole(operator)?, b.whole(operator)?, a.width)
            }
            _ => unsupported(format!("the operator `{operator}`")),
        }
    }

    /// No operation has an effect or can fail, so both sides are computed.
    fn choice(&mut self, node: &Node) -> Result<Term> {
        let condition = self.whole(operand(node, &node.cond)?, "?")?;
        let yes = self.term(operand(node, &node.left)?)?;
        let no = self.term(operand(node, &node.right)?)?;
        let width = yes.width.max(no.width);
        let (yes, no, to) = (self.settle(yes)?, self.settle(no)?, self.code.temporary()?);
        self.code.emit(Op::Choose { to, condition, yes, no })?;
        Ok(Term { form: Form::Slot(to), width })
    }

    /// P4's `|+|` and `|-|`, which p4c writes as a cast of the unbounded result.
    fn saturated(&mut self, node: &Node) -> Result<Term> {
        let inner = unwrapped(operand(node, &node.left)?);
        let op = match inner.op.as_str() {
            "+" => Op::SaturatingAdd,
            "-" => Op::SaturatingSubtract,
            _ => return unsupported("`usat_cast` of anything but a sum or a difference"),
        };
        let width = number(text(operand(node, &node.right)?)?)?;
        let width =
            super::check_width(width.try_into().unwrap_or(u64::MAX), "a saturating result")?;
        let a = self.term(operand(inner, &inner.left)?)?.whole(&node.op)?;
        let b = self.term(operand(inner, &inner.right)?)?.whole(&node.op)?;
        let result = self.step(op, a, b, MAX_WIDTH)?;
        self.step(Op::Least, result, Term::constant(ones(width)), width)
    }

    /// Jumps to `target` if the condition's value is `when`, and otherwise goes on.
    pub fn branch(&mut self, condition: &Node, when: bool, target: Address) -> Result<()> {
        let node = unwrapped(condition);
        let operator = if node.kind.is_empty() { node.op.as_str() } else { "" };
        if let Some((equality, swapped, negated)) = comparison(operator) {
            let a = self.whole(operand(node, &node.left)?, operator)?;
            let b = self.whole(operand(node, &node.right)?, operator)?;
            let (a, b) = if swapped { (b, a) } else { (a, b) };
            let jump = match (equality, when != negated) {
                (true, true) => Op::JumpIfEqual,
                (true, false) => Op::JumpUnlessEqual,
                (false, true) => Op::JumpIfLess,
                (false, false) => Op::JumpUnlessLess,
            };
            return self.code.emit(jump(Test { a, b, target }));
        }
        match operator {
            "not" => self.branch(operand(node, &node.right)?, !when, target),
            "d2b" | "b2d" => self.branch(operand(node, &node.right)?, when, target),
            "and" | "or" => {
                // The value of the left side that settles the whole.
                let decisive = operator == "or";
                let after = self.code.label();
                let settled = if decisive == when { target } else { after };
                self.branch(operand(node, &node.left)?, decisive, settled)?;
                self.branch(operand(node, &node.right)?, when, target)?;
                self.code.place(after);
                Ok(())
            }
            _ => {
                let slot = self.whole(node, "if")?;
                self.branch_on(slot, when, target)
            }
        }
    }

    /// As [`Self::branch`], for a slot that is true unless it holds zero.
    pub fn branch_on(&mut self, slot: Slot, when: bool, target: Address) -> Result<()> {
        let test = Test { a: slot, b: self.code.constant(0)?, target };
        self.code.emit(if when { Op::JumpUnlessEqual(test) } else { Op::JumpIfEqual(test) })
    }
}
