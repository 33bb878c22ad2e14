//! What outlives a packet.

use crate::meter::Meter;
use crate::table::Table;

#[derive(Clone, Default)]
pub struct Memory {
    pub tables: Vec<Table>,
    pub registers: Vec<Register>,
    pub meters: Vec<MeterArray>,
    pub counters: Vec<CounterArray>,
}

#[derive(Clone)]
pub struct Register {
    pub name: String,
    pub width: u32,
    pub cells: Vec<u128>,
}

#[derive(Clone)]
pub struct MeterArray {
    pub name: String,
    pub counts_bytes: bool,
    /// A cell that is not configured says green.
    pub cells: Vec<Option<Box<Meter>>>,
}

#[derive(Clone, Copy, Default)]
pub struct Count {
    pub packets: u64,
    pub bytes: u64,
}

impl Count {
    pub fn add(&mut self, frame: &[u8]) {
        self.packets = self.packets.wrapping_add(1);
        self.bytes = self.bytes.wrapping_add(frame.len() as u64);
    }
}

#[derive(Clone)]
pub struct CounterArray {
    pub name: String,
    pub cells: Vec<Count>,
}
