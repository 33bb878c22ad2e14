//! Counter entries, and the direct counters of table entries.

use tidemark_proto::p4::config::v1::counter_spec::Unit;
use tidemark_proto::p4::config::v1::{CounterSpec, P4Info};
use tidemark_proto::p4::v1::entity::Entity;
use tidemark_proto::p4::v1::update::Type;
use tidemark_proto::p4::v1::{CounterData, CounterEntry, DirectCounterEntry, Index, TableEntry};
use tonic::Status;

use super::{Device, Result, cells_of, id_and_name};
use crate::LoadError;
use crate::memory::{Count, Memory};
use crate::table::Row;

#[derive(Clone, Copy)]
pub struct Binding {
    id: u32,
    /// Into [`Memory::counters`].
    index: usize,
    unit: Unit,
    /// The id of the table whose rows it counts.
    table: Option<u32>,
}

pub fn bind(p4info: &P4Info, memory: &Memory) -> Result<Vec<Binding>, LoadError> {
    let indirect = p4info.counters.iter().map(|it| (&it.preamble, it.spec, None));
    let direct =
        p4info.direct_counters.iter().map(|it| (&it.preamble, it.spec, Some(it.direct_table_id)));
    let bind = |(preamble, spec, table): (_, Option<CounterSpec>, Option<u32>)| {
        let (id, name) = id_and_name(preamble);
        let index = memory.counters.iter().position(|counter| counter.name == name);
        let owner = memory.tables.iter().find(|it| it.counter == index).map(|it| it.name.as_str());
        let mut tables = p4info.tables.iter().map(|it| id_and_name(&it.preamble));
        let described = tables.find(|&(id, _)| Some(id) == table).map(|(_, name)| name);
        match index.filter(|_| owner == described) {
            Some(index) => Ok(Binding { id, index, unit: spec.unwrap_or_default().unit(), table }),
            None => Err(LoadError::WrongP4Info(format!("the program has no counter `{name}`"))),
        }
    };
    indirect.chain(direct).map(bind).collect()
}

impl Device {
    pub(super) fn write_counter(&mut self, kind: Type, entry: &CounterEntry) -> Result<()> {
        let counter = self.counter(entry.counter_id)?;
        let index = entry
            .index
            .ok_or_else(|| Status::unimplemented("a counter is written one cell at a time"))?;
        if kind == Type::Insert {
            return Err(cannot_insert());
        }
        let array = &self.memory().counters[counter.index];
        let cell = cells_of(&array.name, array.cells.len(), Some(index))?.start;
        self.write_cell(kind, counter, cell, entry.data)
    }

    pub(super) fn read_counters(&self, filter: &CounterEntry) -> Result<Vec<Entity>> {
        let counters = match filter.counter_id {
            0 => self.counters.iter().copied().filter(|it| it.table.is_none()).collect(),
            id => vec![self.counter(id)?],
        };
        let mut found = Vec::new();
        for counter in counters {
            let array = &self.memory().counters[counter.index];
            found.extend(cells_of(&array.name, array.cells.len(), filter.index)?.map(|cell| {
                Entity::CounterEntry(CounterEntry {
                    counter_id: counter.id,
                    index: Some(Index { index: cell as i64 }),
                    data: Some(self.data(counter, cell)),
                })
            }));
        }
        Ok(found)
    }

    pub(super) fn write_direct_counter(
        &mut self,
        kind: Type,
        entry: &DirectCounterEntry,
    ) -> Result<()> {
        let counted = counted_entry(entry)?;
        let (row, counter) = (self.row_of(counted)?, self.direct_counter(counted.table_id)?);
        self.write_cell(kind, counter, row, entry.data)
    }

    pub(super) fn read_direct_counters(&self, filter: &DirectCounterEntry) -> Result<Vec<Entity>> {
        let counted = counted_entry(filter)?;
        if counted.table_id == 0 {
            return Err(Status::unimplemented("direct counters are read one table at a time"));
        }
        let counter = self.direct_counter(counted.table_id)?;
        let entries = if counted.r#match.is_empty() && !counted.is_default_action {
            self.keys_of(counted.table_id)?
        } else {
            vec![(self.row_of(counted)?, counted.clone())]
        };
        let entity = |(row, entry)| {
            let (table_entry, data) = (Some(entry), Some(self.data(counter, row)));
            Entity::DirectCounterEntry(DirectCounterEntry { table_entry, data })
        };
        Ok(entries.into_iter().map(entity).collect())
    }

    fn counter(&self, id: u32) -> Result<Binding> {
        let found = self.counters.iter().find(|it| it.id == id && it.table.is_none()).copied();
        found.ok_or_else(|| Status::invalid_argument(format!("no counter has the id {id}")))
    }

    pub(super) fn direct_counter(&self, table: u32) -> Result<Binding> {
        let found = self.counters.iter().find(|it| it.table == Some(table)).copied();
        found.ok_or_else(|| Status::invalid_argument("the table has no direct counter"))
    }

    /// As in BMv2, a read gives both packets and bytes, whatever the counter's unit.
    pub(super) fn data(&self, counter: Binding, cell: Row) -> CounterData {
        let Count { packets, bytes } = self.count(counter.index, cell);
        CounterData { byte_count: bytes as i64, packet_count: packets as i64 }
    }

    /// What is not in the counter's unit comes from `rest`.
    pub(super) fn set_data(&mut self, counter: Binding, cell: Row, data: CounterData, rest: Count) {
        let packets =
            if counter.unit == Unit::Bytes { rest.packets } else { data.packet_count as u64 };
        let bytes = if counter.unit == Unit::Packets { rest.bytes } else { data.byte_count as u64 };
        self.set_count(counter.index, cell, Count { packets, bytes });
    }

    /// As in BMv2, to delete a cell is to clear it.
    fn write_cell(
        &mut self,
        kind: Type,
        counter: Binding,
        cell: Row,
        data: Option<CounterData>,
    ) -> Result<()> {
        match kind {
            Type::Insert => return Err(cannot_insert()),
            Type::Delete => self.set_count(counter.index, cell, Count::default()),
            _ => self.set_data(
                counter,
                cell,
                data.unwrap_or_default(),
                self.count(counter.index, cell),
            ),
        }
        Ok(())
    }
}

fn counted_entry(entry: &DirectCounterEntry) -> Result<&TableEntry> {
    let missing = || Status::invalid_argument("a direct counter is named by its table entry");
    entry.table_entry.as_ref().ok_or_else(missing)
}

fn cannot_insert() -> Status {
    Status::invalid_argument("a counter's cell cannot be inserted")
}
