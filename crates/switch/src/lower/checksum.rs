//! `verify_checksum` and `update_checksum`, with and without the payload.

use super::expression::Term;
use super::layout::{field_name, text};
use super::{Lowering, Result, check_width, missing, number, unsupported};
use crate::bits::ones;
use crate::json::Checksum;
use crate::program::{Address, Calculation, Field, Op, Test};

impl Lowering<'_> {
    pub fn verify_checksums(&mut self) -> Result<Address> {
        let start = self.code.here();
        for checksum in self.source.checksums.iter().filter(|checksum| checksum.verify) {
            let done = self.code.label();
            if let Some(valid) = self.layout.validity(&checksum.target.0) {
                self.branch_on(valid, false, done)?;
            }
            let (sum, target) = self.compute(checksum, done)?;
            self.code.emit(Op::JumpIfEqual(Test { a: sum.slot, b: target.slot, target: done }))?;
            self.store(Term::constant(1), self.layout.standard.checksum_error)?;
            self.code.place(done);
        }
        self.code.emit(Op::Stop)?;
        Ok(start)
    }

    pub fn update_checksums(&mut self) -> Result<Address> {
        let start = self.code.here();
        for checksum in self.source.checksums.iter().filter(|checksum| checksum.update) {
            let done = self.code.label();
            let (sum, target) = self.compute(checksum, done)?;
            self.store(sum.into(), target)?;
            self.code.place(done);
        }
        self.code.emit(Op::Stop)?;
        Ok(start)
    }

    /// The sum and the field that it belongs in. Jumps to `skip` unless the condition holds.
    fn compute(&mut self, checksum: &Checksum, skip: Address) -> Result<(Field, Field)> {
        self.code.start_statement();
        if let Some(condition) = &checksum.if_cond {
            self.branch(condition, false, skip)?;
        }
        let (to, calculation) = (self.code.temporary()?, self.calculations.len() as u32);
        let input = self.calculation(&checksum.calculation)?;
        self.calculations.push(input);
        self.code.emit(Op::Checksum { to, calculation })?;
        let (header, field) = &checksum.target;
        Ok((Field { slot: to, width: 16 }, self.layout.field(header, field)?))
    }

    fn calculation(&mut self, name: &str) -> Result<Calculation> {
        let source = self.source.calculations.iter().find(|calculation| calculation.name == name);
        let source = source.ok_or_else(|| missing("calculation", name))?;
        if source.algo != "csum16" {
            return unsupported(format!("the hash algorithm `{}`", source.algo));
        }
        let always = self.code.constant(1)?;
        let mut calculation = Calculation { fields: Vec::new(), with_payload: false };
        for node in &source.input {
            match node.kind.as_str() {
                "payload" => calculation.with_payload = true,
                "hexstr" => {
                    let width = check_width(node.bitwidth.into(), "a constant in a checksum")?;
                    let slot = self.code.constant(number(text(node)?)? & ones(width))?;
                    calculation.fields.push((always, Field { slot, width }));
                }
                _ => {
                    let field = self.layout.operand(node)?;
                    let valid = self.layout.validity(field_name(&node.value)?.0);
                    calculation.fields.push((valid.unwrap_or(always), field));
                }
            }
        }
        Ok(calculation)
    }
}
