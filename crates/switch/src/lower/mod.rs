//! Turns BMv2's JSON into a [`Program`], and refuses by name whatever we do not execute.
//!
//! Every index in the result has been checked here, so that the machine cannot fail on any packet.

mod checksum;
mod code;
mod control;
mod expression;
mod graph;
mod layout;
mod parser;
mod statement;

use std::collections::HashMap;
use std::fmt::Display;

use crate::memory::{CounterArray, Memory, MeterArray, Register};
use crate::program::{Calculation, Program};
use crate::{LoadError, json};
use code::Code;
use layout::Layout;

type Result<T, E = LoadError> = std::result::Result<T, E>;

/// Of all registers, meters and counters together. A register's cell takes 16 bytes.
const MAX_CELLS: u64 = 1 << 24;
const MAX_WIDTH: u32 = u128::BITS;

fn unsupported<T>(what: impl Display) -> Result<T> {
    Err(LoadError::Unsupported(what.to_string()))
}

fn invalid<T>(why: impl Display) -> Result<T> {
    Err(LoadError::Invalid(why.to_string()))
}

fn missing(kind: &str, name: impl Display) -> LoadError {
    LoadError::Invalid(format!("there is no {kind} `{name}`"))
}

fn check_width(width: u64, what: impl Display) -> Result<u32> {
    match u32::try_from(width) {
        Ok(width @ ..=MAX_WIDTH) => Ok(width),
        _ => unsupported(format!("{what}, which is wider than {MAX_WIDTH} bits")),
    }
}

fn number(text: &str) -> Result<u128> {
    let digits = text.strip_prefix("0x").unwrap_or(text);
    u128::from_str_radix(digits, 16).or_else(|error| match error.kind() {
        std::num::IntErrorKind::PosOverflow => {
            unsupported(format!("the constant {text}, which is wider than {MAX_WIDTH} bits"))
        }
        _ if text.starts_with("-0x") => unsupported(format!("the negative constant {text}")),
        _ => invalid(format!("`{text}` is not a hexadecimal number")),
    })
}

#[derive(Clone, Copy, PartialEq)]
enum Stage {
    Parser,
    Ingress,
    Egress,
}

struct Lowering<'a> {
    source: &'a json::Program,
    actions: HashMap<u32, &'a json::Action>,
    layout: Layout<'a>,
    code: Code,
    memory: Memory,
    calculations: Vec<Calculation>,
    stage: Stage,
    /// The parameters of the action that is being lowered.
    parameters: &'a [json::Parameter],
}

pub fn lower(json: &[u8]) -> Result<(Program, Memory)> {
    let source: json::Program = serde_json::from_slice(json).or_else(invalid)?;
    refuse_unsupported_objects(&source)?;
    let layout = Layout::new(&source)?;
    let mut lowering = Lowering {
        source: &source,
        actions: source.actions.iter().map(|action| (action.id, action)).collect(),
        code: Code::new(layout.end),
        layout,
        memory: allocate(&source)?,
        calculations: Vec::new(),
        stage: Stage::Parser,
        parameters: &[],
    };

    let parser = lowering.parser()?;
    let verify_checksums = lowering.verify_checksums()?;
    let ingress = lowering.control("ingress", Stage::Ingress)?;
    let egress = lowering.control("egress", Stage::Egress)?;
    let update_checksums = lowering.update_checksums()?;
    let emitted = lowering.deparser()?;
    let field_lists = lowering.field_lists()?;
    let (no_error, too_short) = (lowering.error("NoError")?, lowering.error("PacketTooShort")?);
    let too_long = lowering.error("HeaderTooShort")?;

    let Lowering { layout, code, memory, calculations, .. } = lowering;
    let (code, constants) = code.finish();
    let program = Program {
        code,
        parser,
        verify_checksums,
        ingress,
        egress,
        update_checksums,
        metadata_end: layout.metadata_end,
        packet_end: layout.packet_end,
        arguments: layout.packet_end,
        widths: layout.widths,
        constants,
        standard: layout.standard,
        no_error,
        too_short,
        too_long,
        headers: layout.headers,
        emitted,
        calculations,
        field_lists,
    };
    Ok((program, memory))
}

fn refuse_unsupported_objects(source: &json::Program) -> Result<()> {
    for (kind, objects) in [
        ("header stack", &source.header_stacks),
        ("header union", &source.header_unions),
        ("value set", &source.parse_vsets),
        ("digest", &source.learn_lists),
        ("extern", &source.extern_instances),
    ] {
        if let Some(object) = objects.first() {
            return unsupported(format!("the {kind} `{}`", object.name));
        }
    }
    match source.meter_arrays.iter().find(|meter| meter.is_direct) {
        Some(meter) => unsupported(format!("the direct meter `{}`", meter.name)),
        None => Ok(()),
    }
}

fn allocate(source: &json::Program) -> Result<Memory> {
    let sizes = source.register_arrays.iter().map(|register| register.size);
    let sizes = sizes.chain(source.meter_arrays.iter().map(|meter| meter.size));
    let sizes = sizes.chain(source.counter_arrays.iter().map(|it| counter_size(source, it)));
    if sizes.map(u64::from).sum::<u64>() > MAX_CELLS {
        return unsupported(format!(
            "more than {MAX_CELLS} cells of registers, meters and counters"
        ));
    }
    let mut memory = Memory::default();
    for json::Register { name, size, bitwidth } in &source.register_arrays {
        let width = check_width((*bitwidth).into(), format_args!("the register `{name}`"))?;
        memory.registers.push(Register {
            name: name.clone(),
            width,
            cells: vec![0; *size as usize],
        });
    }
    for json::Meter { name, size, unit, .. } in &source.meter_arrays {
        let cells = vec![None; *size as usize];
        memory.meters.push(MeterArray { name: name.clone(), counts_bytes: unit == "bytes", cells });
    }
    for counter in &source.counter_arrays {
        let cells = vec![Default::default(); counter_size(source, counter) as usize];
        memory.counters.push(CounterArray { name: counter.name.clone(), cells });
    }
    Ok(memory)
}

/// A direct counter has a cell for each row of its table.
fn counter_size(source: &json::Program, counter: &json::Counter) -> u32 {
    let tables = source.pipelines.iter().flat_map(|control| &control.tables);
    let own = tables.filter(|table| counter.binding.as_ref() == Some(&table.name));
    own.map(|it| control::capacity(it).try_into().unwrap_or(u32::MAX)).max().unwrap_or(counter.size)
}

impl Lowering<'_> {
    fn error(&self, name: &str) -> Result<u128> {
        let found = self.source.errors.iter().find(|(known, _)| known == name);
        found.map(|&(_, code)| code.into()).ok_or_else(|| missing("error", name))
    }

    fn field_lists(&self) -> Result<Vec<Vec<crate::program::Slot>>> {
        let slots = |list: &json::FieldList| {
            list.elements.iter().map(|node| Ok(self.layout.operand(node)?.slot)).collect()
        };
        self.source.field_lists.iter().map(slots).collect()
    }
}
