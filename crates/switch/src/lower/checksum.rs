//! `verify_checksum` and `update_checksum`, with and without the payload, and `hash`.

use super::expression::Term;
use super::layout::{field_name, text};
use super::{Lowering, Result, check_width, missing, number, unsupported};
use crate::bits::ones;
use crate::json::{Checksum, Node};
use crate::program::{Address, Algorithm, Calculation, Field, Input, Op, Test};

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
        let target = self.layout.field(&checksum.target.0, &checksum.target.1)?;
        Ok((self.calculate(&checksum.calculation, Some(target))?, target))
    }

    /// `to = base + hash % size`.
    pub fn hash(&mut self, [to, base, calculation, size]: [&Node; 4]) -> Result<()> {
        let (hash, size) = (self.calculate(text(calculation)?, None)?, self.term(size)?);
        let (offset, base) = (self.step(Op::Remainder, hash.into(), size, 64)?, self.term(base)?);
        let sum = self.step(Op::Add, offset, base, u32::MAX)?;
        self.store(sum.masked(ones(64)), self.layout.operand(to)?)
    }

    fn calculate(&mut self, name: &str, target: Option<Field>) -> Result<Field> {
        let source = self.source.calculations.iter().find(|calculation| calculation.name == name);
        let source = source.ok_or_else(|| missing("calculation", name))?;
        // Only Thrift could give a custom CRC other parameters.
        let algorithm = match source.algo.as_str() {
            "csum16" => Algorithm::Csum16,
            "crc16" | "crc16_custom" => Algorithm::Crc16,
            "crc32" | "crc32_custom" => Algorithm::Crc32,
            "identity" => Algorithm::Identity,
            other => return unsupported(format!("the hash algorithm `{other}`")),
        };
        let always = self.code.constant(1)?;
        let (mut inputs, mut with_payload) = (Vec::new(), false);
        for node in &source.input {
            match node.kind.as_str() {
                "payload" => with_payload = true,
                "hexstr" => {
                    let width = check_width(node.bitwidth.into(), "a constant in a checksum")?;
                    let slot = self.code.constant(number(text(node)?)? & ones(width))?;
                    inputs.push((always, Input::Field(Field { slot, width })));
                }
                _ => {
                    let input = match self.layout.varbit(node) {
                        Some(varbit) => Input::Varbit(varbit.clone()),
                        None => Input::Field(self.layout.operand(node)?),
                    };
                    let valid = self.layout.validity(field_name(&node.value)?.0);
                    inputs.push((valid.unwrap_or(always), input));
                }
            }
        }
        let (to, calculation) = (self.code.temporary()?, self.calculations.len() as u32);
        self.calculations.push(Calculation {
            name: name.into(),
            algorithm,
            target,
            inputs,
            with_payload,
        });
        self.code.emit(Op::Hash { to, calculation })?;
        Ok(Field { slot: to, width: algorithm.width() })
    }
}
