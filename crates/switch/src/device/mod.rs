//! A loaded program, and the P4Runtime entities through which it is controlled.

mod clones;
mod counters;
mod keys;
mod meters;
mod offload;
mod packet_io;
mod tables;

use std::ops::Range;
use std::time::Duration;

use tidemark_p4::Pipeline;
use tidemark_proto::bytestring;
use tidemark_proto::p4::config::v1::{P4Info, Preamble};
use tidemark_proto::p4::v1::{Entity, Index, PacketIn, PacketOut, Update, entity, update};
use tonic::Status;

use crate::LoadError;
use crate::bits::ones;
use crate::lower::lower;
use crate::machine::Machine;
use crate::memory::{Count, Memory};
use offload::Plane;
use packet_io::ControllerHeader;

type Result<T, E = Status> = std::result::Result<T, E>;

/// A P4 program with its tables, registers, meters and counters. It does no I/O and reads no clock.
///
/// ```
/// # fn main() -> Result<(), Box<dyn std::error::Error>> {
/// use std::time::Duration;
///
/// let mut device = tidemark_switch::Device::new(&tidemark_p4::bundled("gmm").unwrap())?;
/// device.insert("hosts", &[0x0a00_0002], "send_to", &[("port", 2)])?;
///
/// let mut who_has = [0; 42];
/// who_has[12..14].copy_from_slice(&[0x08, 0x06]);
/// who_has[38..].copy_from_slice(&[10, 0, 0, 2]);
/// assert_eq!(device.process(1, &who_has, Duration::ZERO), [(2, who_has.to_vec())]);
/// # Ok(())
/// # }
/// ```
pub struct Device {
    machine: Machine,
    plane: Plane,
    tables: Vec<tables::Binding>,
    meters: Vec<meters::Binding>,
    counters: Vec<counters::Binding>,
    packet_in: ControllerHeader,
    packet_out: ControllerHeader,
}

impl Device {
    pub fn new(pipeline: &Pipeline) -> Result<Self, LoadError> {
        Self::load(pipeline.json.as_bytes(), &pipeline.p4info)
    }

    pub fn load(json: &[u8], p4info: &P4Info) -> Result<Self, LoadError> {
        let (program, mut memory) = lower(json)?;
        Ok(Self {
            tables: tables::bind(p4info, &mut memory)?,
            meters: meters::bind(p4info, &memory)?,
            counters: counters::bind(p4info, &memory)?,
            packet_in: ControllerHeader::new(p4info, "packet_in")?,
            packet_out: ControllerHeader::new(p4info, "packet_out")?,
            plane: Plane(None),
            machine: Machine::new(program, memory),
        })
    }

    /// A copy, which is far quicker to make than a new one. `None` if the kernel runs the program.
    pub fn try_clone(&self) -> Option<Self> {
        self.plane.0.is_none().then(|| Self {
            machine: self.machine.clone(),
            plane: Plane(None),
            tables: self.tables.clone(),
            meters: self.meters.clone(),
            counters: self.counters.clone(),
            packet_in: self.packet_in.clone(),
            packet_out: self.packet_out.clone(),
        })
    }

    /// Runs a frame that arrives `now` after the switch started, and returns each port and frame
    /// that comes out. On the CPU port, frames start with the program's controller header.
    pub fn process(&mut self, port: u16, frame: &[u8], now: Duration) -> Vec<(u16, Vec<u8>)> {
        let mut outputs = Vec::new();
        self.process_with(port, frame, now, |port, frame| outputs.push((port, frame.to_vec())));
        outputs
    }

    /// As [`Self::process`], but allocates nothing.
    pub fn process_with(
        &mut self,
        port: u16,
        frame: &[u8],
        now: Duration,
        mut output: impl FnMut(u16, &[u8]),
    ) {
        match &mut self.plane.0 {
            Some(plane) => plane.process(port, frame, &mut output),
            None => self.machine.process(port, frame, now.as_micros() as u64, &mut output),
        }
    }

    /// The frame that a packet-out becomes on the CPU port.
    pub fn frame_of(&self, packet: &PacketOut) -> Result<Vec<u8>> {
        self.packet_out.prepend(&packet.metadata, &packet.payload)
    }

    /// The packet-in that a frame on the CPU port becomes, if it is long enough.
    pub fn packet_in_of(&self, frame: &[u8]) -> Option<PacketIn> {
        self.packet_in.split(frame)
    }

    /// A register's cell, which P4Runtime does not give. A control's prefix may be left off the name.
    pub fn register(&self, name: &str, index: usize) -> Option<u128> {
        let registers = &self.machine.memory.registers;
        let number = registers.iter().position(|register| is_called(&register.name, name))?;
        let (own, width) = (*registers[number].cells.get(index)?, registers[number].width);
        Some(self.plane.0.as_ref().map_or(own, |plane| plane.register(number, width, index)))
    }

    /// Applies one update. Its status has the code that BMv2 would give.
    pub fn write(&mut self, update: &Update) -> Result<()> {
        let kind = update.r#type();
        match update.entity.as_ref().and_then(|entity| entity.entity.as_ref()) {
            Some(entity::Entity::RegisterEntry(_)) | None => Err(unimplemented_entity()),
            _ if kind == update::Type::Unspecified => {
                Err(Status::invalid_argument("the update has no type"))
            }
            Some(entity::Entity::TableEntry(entry)) => self.write_table(kind, entry, None),
            Some(entity::Entity::MeterEntry(entry)) => self.write_meter(kind, entry),
            Some(entity::Entity::CounterEntry(entry)) => self.write_counter(kind, entry),
            Some(entity::Entity::DirectCounterEntry(entry)) => {
                self.write_direct_counter(kind, entry)
            }
            Some(entity::Entity::PacketReplicationEngineEntry(entry)) => {
                self.write_clone_session(kind, entry)
            }
        }
    }

    /// The entities that match `filter`, in which an id of 0 or a missing key matches all.
    pub fn read(&self, filter: &Entity) -> Result<Vec<Entity>> {
        let found = match &filter.entity {
            Some(entity::Entity::RegisterEntry(_)) | None => Err(unimplemented_entity()),
            Some(entity::Entity::TableEntry(filter)) => self.read_tables(filter),
            Some(entity::Entity::MeterEntry(filter)) => self.read_meters(filter),
            Some(entity::Entity::CounterEntry(filter)) => self.read_counters(filter),
            Some(entity::Entity::DirectCounterEntry(filter)) => self.read_direct_counters(filter),
            Some(entity::Entity::PacketReplicationEngineEntry(filter)) => {
                self.read_clone_sessions(filter)
            }
        };
        Ok(found?.into_iter().map(|entity| Entity { entity: Some(entity) }).collect())
    }

    fn memory(&self) -> &Memory {
        &self.machine.memory
    }

    fn count(&self, counter: usize, cell: usize) -> Count {
        let own = || self.memory().counters[counter].cells[cell];
        self.plane.0.as_ref().map_or_else(own, |plane| plane.count(counter, cell))
    }

    fn set_count(&mut self, counter: usize, cell: usize, count: Count) {
        match &mut self.plane.0 {
            Some(plane) => plane.set_count(counter, cell, count),
            None => self.machine.memory.counters[counter].cells[cell] = count,
        }
    }
}

/// The cell of a meter or counter that `index` names, or else all of them.
fn cells_of(name: &str, size: usize, index: Option<Index>) -> Result<Range<usize>> {
    let Some(Index { index }) = index else { return Ok(0..size) };
    let message = || format!("`{name}` has no cell {index}");
    match usize::try_from(index) {
        Ok(cell) if cell < size => Ok(cell..cell + 1),
        Ok(_) => Err(Status::unknown(message())),
        Err(_) => Err(Status::invalid_argument(message())),
    }
}

fn unimplemented_entity() -> Status {
    Status::unimplemented(
        "only tables, meters, counters and clone sessions can be read and written",
    )
}

fn is_called(full_name: &str, name: &str) -> bool {
    full_name.strip_suffix(name).is_some_and(|prefix| prefix.is_empty() || prefix.ends_with('.'))
}

fn id_and_name(preamble: &Option<Preamble>) -> (u32, &str) {
    preamble.as_ref().map_or((0, ""), |preamble| (preamble.id, &preamble.name))
}

/// A key field, a parameter or a field of a controller header, as P4Info describes it.
#[derive(Clone)]
struct Member {
    id: u32,
    name: String,
    width: u32,
}

impl Member {
    fn new(id: u32, name: &str, width: i32) -> Self {
        Self { id, name: name.into(), width: width as u32 }
    }

    /// BMv2 takes an empty string for zero.
    fn decode(&self, bytes: &[u8]) -> Result<u128> {
        let value = if bytes.is_empty() { Some(0) } else { bytestring::decode(bytes) };
        value.filter(|&value| value <= ones(self.width)).ok_or_else(|| {
            Status::invalid_argument(format!(
                "the value of `{}` does not fit in {} bits",
                self.name, self.width
            ))
        })
    }
}
