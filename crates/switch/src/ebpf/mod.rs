//! Compiles a lowered program to eBPF, for the ingress hook of Linux's traffic control.
//!
//! Slots live in scratch memory that each core has to itself. The kernel's verifier knows nothing of
//! what is stored there, so all paths look alike to it where they meet, and it checks each step
//! about once. This module makes no system call.

mod arithmetic;
mod compiler;
mod flow;
mod hash;
mod headers;
pub mod layout;
mod pipeline;
mod ports;
mod registers;
mod shared;
mod stages;
mod tables;

use std::fmt::Display;

use crate::LoadError;
use crate::memory::Memory;
use crate::program::Program;
use compiler::{Asm, Compiler};
use flow::Flow;
use layout::Layout;
pub use ports::{INJECTED_LENGTH, INJECTED_PORT, Wiring};

type Result<T> = std::result::Result<T, LoadError>;

/// The longest payload that the program can hand to the process.
pub const MAX_FRAME: usize = 10_240;
/// A jump's distance and an offset into memory have 16 bits.
const REACH: usize = i16::MAX as usize;
/// The kernel lets a program use 64 maps.
const MAX_TABLES: usize = 56;
/// How far the verifier lets a pointer into a map move, in words.
const MAX_MAP_WORDS: usize = 1 << 25;

pub struct Compiled {
    /// The program itself comes last.
    pub functions: Vec<Asm>,
    pub scratch_bytes: usize,
    pub layout: Layout,
}

/// A program that leaves every packet to the machine.
pub fn idle() -> Asm {
    let mut main = Asm::default();
    main.exit(ports::PASS);
    main
}

fn refuse<T>(what: impl Display) -> Result<T> {
    Err(LoadError::NotInKernel(what.to_string()))
}

pub fn compile(program: &Program, memory: &Memory, wiring: &Wiring) -> Result<Compiled> {
    let too_long = || refuse(format!("a program of more than {REACH} eBPF instructions"));
    if program.code.len() > REACH {
        return too_long();
    } else if let Some(table) = memory.tables.iter().find(|it| it.capacity > MAX_MAP_WORDS) {
        return refuse(format!("the {} entries of the table `{}`", table.capacity, table.name));
    }
    let (flow, layout) = (Flow::new(program, memory), Layout::new(memory));
    if memory.tables.iter().filter(|table| !table.key.is_empty()).count() > MAX_TABLES {
        return refuse(format!("more than {MAX_TABLES} tables"));
    } else if layout.state_words.max(layout.list_words) > MAX_MAP_WORDS {
        return refuse("more than 256 MB of registers and counters, or of inexact tables");
    }
    let mut compiler = Compiler::new(program, memory, &flow, &layout);
    compiler.main(wiring)?;
    let (functions, scratch_bytes) = compiler.finish();
    if functions.iter().any(|function| function.instructions() > REACH) {
        return too_long();
    } else if scratch_bytes > REACH {
        return refuse(format!("more than {REACH} bytes of fields and buffers"));
    }
    Ok(Compiled { functions, scratch_bytes, layout })
}
