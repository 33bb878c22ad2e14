//! The script's writes and reads.

use rand::RngExt;
use rand::seq::IndexedRandom;
use tidemark_proto::bytestring::encode;
use tidemark_proto::p4::config::v1::match_field::{Match, MatchType};
use tidemark_proto::p4::config::v1::{MatchField, Preamble};
use tidemark_proto::p4::v1::entity::Entity;
use tidemark_proto::p4::v1::field_match::{Exact, FieldMatchType, Lpm, Optional, Range, Ternary};
use tidemark_proto::p4::v1::update::Type;
use tidemark_proto::p4::v1::*;
use tidemark_switch::CPU_PORT;

use super::{Author, FLOWS};
use crate::client::{clone_session, update};

fn id(preamble: &Option<Preamble>) -> u32 {
    preamble.as_ref().unwrap().id
}

fn kind(field: &MatchField) -> MatchType {
    let Some(Match::MatchType(kind)) = field.r#match else { panic!("{field:?}") };
    kind.try_into().unwrap()
}

impl Author<'_> {
    /// Now and then padded, or too wide.
    fn bytes(&mut self, name: &str, width: i32) -> Vec<u8> {
        match self.rng.random_range(0..200) {
            0 => [vec![1 << (width % 8)], vec![0; width as usize / 8]].concat(),
            1..10 => [vec![0; 3], encode(self.value(name, width as u32))].concat(),
            _ => encode(self.value(name, width as u32)),
        }
    }

    /// Mostly sound. `None` matches everything.
    fn field_match(&mut self, field: &MatchField) -> Option<FieldMatch> {
        let (name, width) = (&field.name, field.bitwidth as u32);
        let ones = |width| !u128::MAX.unbounded_shl(width);
        let pattern = match kind(field) {
            MatchType::Exact => {
                FieldMatchType::Exact(Exact { value: self.bytes(name, width as i32) })
            }
            _ if self.one_in(2) => return None,
            _ if self.one_in(100) => FieldMatchType::Exact(Exact { value: vec![1] }),
            MatchType::Optional => {
                FieldMatchType::Optional(Optional { value: self.bytes(name, width as i32) })
            }
            MatchType::Range => {
                let low = self.value(name, width).saturating_sub(self.pick(&[0, 0, 1, 9999]));
                let high =
                    low.saturating_add(self.pick(&[0, 1, 2, 3000, u128::MAX])).min(ones(width));
                let (low, high) = if self.one_in(40) { (high, low) } else { (low, high) };
                FieldMatchType::Range(Range { low: encode(low), high: encode(high) })
            }
            kind => {
                let free = self.pick(&[0, 0, 1, 2, 8, 27, 70]).min(width - 1);
                let free = if self.one_in(40) { width } else { free };
                let mut mask = ones(width) & !ones(free);
                if kind == MatchType::Ternary && self.one_in(3) {
                    mask &= self.rng.random::<u128>();
                }
                let value = encode(self.value(name, width) & mask | u128::from(self.one_in(40)));
                match kind {
                    MatchType::Lpm => {
                        FieldMatchType::Lpm(Lpm { value, prefix_len: (width - free) as i32 })
                    }
                    _ => FieldMatchType::Ternary(Ternary { value, mask: encode(mask) }),
                }
            }
        };
        Some(FieldMatch { field_id: field.id, field_match_type: Some(pattern) })
    }

    pub fn table_entry(&mut self) -> Entity {
        self.flow = self.pick(&FLOWS);
        let p4info = self.p4info;
        let table = p4info.tables.choose(&mut self.rng).unwrap();
        let usable = table.action_refs.iter().filter(|it| it.scope == 0).count().max(1);
        let choices = if self.one_in(20) { table.action_refs.len() } else { usable };
        let action_id = table.action_refs[self.rng.random_range(0..choices)].id;
        let action = p4info.actions.iter().find(|it| id(&it.preamble) == action_id).unwrap();
        let params = action
            .params
            .iter()
            .map(|it| action::Param { param_id: it.id, value: self.bytes(&it.name, it.bitwidth) });
        let call = table_action::Type::Action(Action { action_id, params: params.collect() });
        let key = table.match_fields.iter().filter_map(|it| self.field_match(it));
        let mut entry = TableEntry {
            table_id: id(&table.preamble),
            r#match: key.collect(),
            action: Some(TableAction { r#type: Some(call) }),
            metadata: self.noise(1),
            ..Default::default()
        };
        if table.match_fields.iter().any(|it| kind(it) != MatchType::Exact) {
            let is_ranked = |it| !matches!(kind(it), MatchType::Exact | MatchType::Lpm);
            if table.match_fields.iter().any(is_ranked) && !self.one_in(40) {
                entry.priority = self.pick(&[1, 2, 2, 3, 70_000]);
            }
            entry.counter_data = self.one_in(10).then(|| self.counter_data());
            // Such keys are too many to meet again by chance.
            if self.one_in(3)
                && let Some(earlier) = self
                    .earlier
                    .iter()
                    .rev()
                    .filter(|it| it.table_id == entry.table_id)
                    .nth(self.rng.random_range(0..8))
            {
                (entry.r#match, entry.priority) = (earlier.r#match.clone(), earlier.priority);
            }
            self.earlier.push(entry.clone());
        }
        match self.rng.random_range(0..100) {
            0 => entry.priority = 1,
            1 => entry.action = None,
            2 => entry.table_id += 1,
            3 => _ = entry.r#match.pop(),
            4 => (entry.is_default_action, entry.r#match) = (true, Vec::new()),
            5..10 => {
                entry = TableEntry {
                    table_id: entry.table_id,
                    is_default_action: true,
                    ..Default::default()
                }
            }
            _ => {}
        }
        Entity::TableEntry(entry)
    }

    /// The rates are zero, so that a color depends on the packets and not on when they came.
    fn meter_entry(&mut self) -> MeterEntry {
        let meter = self.p4info.meters.choose(&mut self.rng).unwrap();
        let index =
            self.pick(&FLOWS) as i64 % meter.size + self.pick(&[0, 0, 0, 0, meter.size / 2, -9]);
        let [cburst, pburst] = [(); 2].map(|()| 1 + self.any(12) as i64);
        let config = self.one_in(3).then_some(MeterConfig { cir: 0, cburst, pir: 0, pburst });
        MeterEntry { meter_id: id(&meter.preamble), index: Some(Index { index }), config }
    }

    fn counter_data(&mut self) -> CounterData {
        CounterData { byte_count: self.any(40) as i64, packet_count: self.any(30) as i64 }
    }

    /// Now and then, if the program has counters, one of their cells or all of a small one's.
    fn counter_entry(&mut self, one_in: u32) -> Option<Entity> {
        let p4info = self.p4info;
        if p4info.counters.len() + p4info.direct_counters.len() == 0 || !self.one_in(one_in) {
            return None;
        }
        let data = Some(self.counter_data());
        if self.one_in(2)
            && let Some(counter) = p4info.counters.choose(&mut self.rng)
        {
            let index = self.pick(&FLOWS) as i64 % counter.size;
            let index = index + self.pick(&[0, 0, 0, 0, counter.size / 2, -9]);
            let index = (counter.size > 64 || self.one_in(2)).then_some(Index { index });
            let counter_id = id(&counter.preamble) + u32::from(self.one_in(20));
            return Some(Entity::CounterEntry(CounterEntry { counter_id, index, data }));
        }
        let Entity::TableEntry(mut entry) = self.table_entry() else { return None };
        if self.one_in(2) {
            (entry.r#match, entry.priority) = (Vec::new(), 0);
        }
        // BMv2 does not count misses, and its answers about them vary.
        entry.is_default_action = false;
        Some(match self.one_in(4) {
            true => Entity::TableEntry(TableEntry { counter_data: data, ..entry }),
            false => {
                Entity::DirectCounterEntry(DirectCounterEntry { table_entry: Some(entry), data })
            }
        })
    }

    pub fn update(&mut self) -> Update {
        let kind = self.pick(&[
            Type::Insert,
            Type::Insert,
            Type::Insert,
            Type::Modify,
            Type::Modify,
            Type::Delete,
        ]);
        if let Some(entry) = self.counter_entry(8) {
            return update(kind, entry);
        }
        match self.rng.random_range(0..40) {
            0..28 => update(kind, self.table_entry()),
            28..36 => update(Type::Modify, Entity::MeterEntry(self.meter_entry())),
            36 => update(kind, Entity::MeterEntry(self.meter_entry())),
            37 => update(kind, Entity::RegisterEntry(RegisterEntry::default())),
            _ => {
                let ports = self.pick(&[&[CPU_PORT][..], &[CPU_PORT], &[CPU_PORT, 9]]);
                update(kind, clone_session(self.pick(&[1, 1, 2, 0]), ports))
            }
        }
    }

    pub fn filter(&mut self) -> Entity {
        if let Some(entry) = self.counter_entry(2) {
            return entry;
        }
        let table_id = id(&self.p4info.tables.choose(&mut self.rng).unwrap().preamble);
        match self.rng.random_range(0..8) {
            0 | 1 => Entity::TableEntry(TableEntry { table_id, ..Default::default() }),
            2 | 3 => Entity::MeterEntry(MeterEntry { config: None, ..self.meter_entry() }),
            4 => Entity::RegisterEntry(RegisterEntry::default()),
            5 => clone_session(self.pick(&[0, 1, 2]), &[]),
            6 => Entity::TableEntry(TableEntry {
                table_id,
                is_default_action: true,
                ..Default::default()
            }),
            _ => self.table_entry(),
        }
    }
}
