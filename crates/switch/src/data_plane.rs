//! What runs a program in the interpreter's place.
//!
//! A device checks each write against its own tables, as ever, and then has the data plane follow.

use std::io;

use tidemark_proto::p4::v1::{Entity, ForwardingPipelineConfig, MeterConfig};

use crate::LoadError;
use crate::machine::Replica;
use crate::memory::{Count, Memory};
use crate::program::Program;
use crate::table::{Entry, Key, Row, Table};

/// Something that a controller can write.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Place {
    Entry { table: usize, row: Row },
    Default { table: usize },
    Meter { meter: usize, cell: usize },
    Session { id: u32 },
}

/// What a place is to hold. `None` empties it.
pub enum Change<'a> {
    Entry { index: usize, table: &'a Table, row: Row, key: &'a Key, entry: Option<&'a Entry> },
    Default { index: usize, table: &'a Table, entry: &'a Entry },
    Meter { meter: usize, cell: usize, config: Option<MeterConfig> },
    Session { id: u32, replicas: Option<&'a [Replica]> },
}

impl Change<'_> {
    pub fn place(&self) -> Place {
        match *self {
            Self::Entry { index, row, .. } => Place::Entry { table: index, row },
            Self::Default { index, .. } => Place::Default { table: index },
            Self::Meter { meter, cell, .. } => Place::Meter { meter, cell },
            Self::Session { id, .. } => Place::Session { id },
        }
    }
}

pub trait DataPlane: Send {
    fn change(&mut self, change: &Change) -> io::Result<()>;
    /// Keeps what was written to a place, for a process that takes over.
    fn remember(&mut self, place: Place, written: Option<&Entity>) -> io::Result<()>;
    /// From now on it gets the ports' packets.
    fn activate(&mut self) -> io::Result<()>;
    /// Runs a frame that the process itself has.
    fn process(&mut self, port: u16, frame: &[u8], output: &mut dyn FnMut(u16, &[u8]));
    fn register(&self, register: usize, width: u32, cell: usize) -> u128;
    /// How many packets have needed the lock on the registers.
    fn locks_taken(&self) -> u64;
    fn count(&self, counter: usize, cell: usize) -> Count;
    fn set_count(&mut self, counter: usize, cell: usize, count: Count);
}

/// Makes a data plane for each pipeline that is pushed.
pub trait Backend: Send + Sync {
    fn load(
        &self,
        program: &Program,
        memory: &Memory,
        config: &ForwardingPipelineConfig,
    ) -> Result<Box<dyn DataPlane>, LoadError>;
}
