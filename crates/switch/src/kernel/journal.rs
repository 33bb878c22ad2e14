//! The pipeline and all that was written to it, as P4Runtime messages in a map. The running program
//! keeps the map alive, so a new process finds exactly what belongs to that program, and no file
//! can be left behind.

use std::collections::BTreeMap;
use std::io;
use std::os::fd::{AsRawFd, RawFd};

use prost::Message;
use tidemark_ebpf::{Map, MapKind};
use tidemark_proto::p4::v1::{Entity, ForwardingPipelineConfig};

use crate::data_plane::Place;
use crate::memory::Memory;

/// The number is the format's, and that of the registers and counters that go with it.
const NAME: &str = "tm_journal_1";
/// A message is cut into parts. Each has a word for the whole message's length, and then so many.
const PART_WORDS: usize = 31;
const PIPELINE: [u64; 3] = [0; 3];
/// Clone sessions, default entries, and parts of unusually long entries.
const SPARE_PARTS: usize = 1 << 16;

pub struct Journal(Map);

/// What a journal holds. The entities are in the order of their places.
pub struct Records {
    pub config: ForwardingPipelineConfig,
    pub entities: Vec<(Place, Entity)>,
}

fn key_of(place: Place) -> [u64; 3] {
    match place {
        Place::Entry { table, row } => [1, table as u64, row as u64],
        Place::Default { table } => [2, table as u64, 0],
        Place::Meter { meter, cell } => [3, meter as u64, cell as u64],
        Place::Session { id } => [4, id.into(), 0],
    }
}

fn place_of(key: [u64; 3]) -> Option<Place> {
    Some(match key.map(|word| word as usize) {
        [1, table, row] => Place::Entry { table, row },
        [2, table, _] => Place::Default { table },
        [3, meter, cell] => Place::Meter { meter, cell },
        [4, id, _] => Place::Session { id: id as u32 },
        _ => return None,
    })
}

impl Journal {
    pub fn new(config: &ForwardingPipelineConfig, memory: &Memory) -> io::Result<Self> {
        let config = config.encode_to_vec();
        let rows = memory.tables.iter().filter(|it| !it.key.is_empty()).map(|it| it.capacity);
        let cells: usize = rows.chain(memory.meters.iter().map(|meter| meter.cells.len())).sum();
        let parts = config.len() / (8 * PART_WORDS) + cells + SPARE_PARTS;
        let journal = Self(Map::new(MapKind::Hash, NAME, 32, 8 * (1 + PART_WORDS), parts)?);
        journal.put(PIPELINE, &config)?;
        Ok(journal)
    }

    pub fn of_program(program: u32) -> io::Result<Option<Self>> {
        Ok(Map::of_program(program, NAME)?.map(Self))
    }

    pub fn write(&self, place: Place, entity: Option<&Entity>) -> io::Result<()> {
        let [a, b, c] = key_of(place);
        if let Some(entity) = entity {
            return self.put([a, b, c], &entity.encode_to_vec());
        }
        let mut part = 0;
        while self.0.remove(&[a, b, c, part])? {
            part += 1;
        }
        Ok(())
    }

    fn put(&self, [a, b, c]: [u64; 3], message: &[u8]) -> io::Result<()> {
        for (part, bytes) in (0..).zip(message.chunks(8 * PART_WORDS)) {
            let mut padded = [[0; 8]; 1 + PART_WORDS];
            padded[0] = (message.len() as u64).to_le_bytes();
            padded[1..].as_flattened_mut()[..bytes.len()].copy_from_slice(bytes);
            self.0.set(&[a, b, c, part], &padded.map(u64::from_le_bytes))?;
        }
        Ok(())
    }

    /// An entity that was only half written is left out. The controller will write it again.
    pub fn read(&self) -> io::Result<Records> {
        let mut parts = self.0.entries()?;
        parts.sort();
        let mut messages = BTreeMap::new();
        for parts in parts.chunk_by(|(a, _), (b, _)| a[..3] == b[..3]) {
            let (key, length) = (&parts[0].0, parts[0].1[0]);
            let words =
                parts.iter().take_while(|(_, it)| it[0] == length).flat_map(|it| &it.1[1..]);
            let bytes: Vec<_> =
                words.flat_map(|word| word.to_le_bytes()).take(length as usize).collect();
            messages
                .extend((bytes.len() as u64 == length).then(|| ([key[0], key[1], key[2]], bytes)));
        }
        let config = Message::decode(&*messages.remove(&PIPELINE).unwrap_or_default())?;
        let entity =
            |(key, bytes): (_, Vec<u8>)| Some((place_of(key)?, Entity::decode(&*bytes).ok()?));
        Ok(Records { config, entities: messages.into_iter().filter_map(entity).collect() })
    }
}

impl AsRawFd for Journal {
    fn as_raw_fd(&self) -> RawFd {
        self.0.as_raw_fd()
    }
}
