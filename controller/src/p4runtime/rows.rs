//! Table entries and meter settings as plain numbers, and as P4Runtime's messages.

use tidemark_core::Limit;
use tidemark_proto::bytestring;
use tidemark_proto::p4::config::v1::P4Info;
use tidemark_proto::p4::v1::entity::Entity;
use tidemark_proto::p4::v1::field_match::{Exact, FieldMatchType, Lpm, Range, Ternary};
use tidemark_proto::p4::v1::update::Type;
use tidemark_proto::p4::v1::{self as p4, packet_replication_engine_entry, replica, table_action};

/// `CPU_SESSION` in `p4/include/headers.p4`.
const CPU_SESSION: u32 = 1;

/// Field or parameter ids with their values, in order of id.
type Values<T> = Box<[(u32, T)]>;

/// What a row asks of one field.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Match {
    Exact(u64),
    Prefix {
        value: u128,
        length: u8,
    },
    Ternary {
        value: u128,
        mask: u128,
    },
    /// The least and the greatest.
    Ports([u16; 2]),
}

impl Match {
    fn emit(self) -> FieldMatchType {
        match self {
            Self::Exact(value) => FieldMatchType::Exact(Exact { value: to_bytes(value) }),
            Self::Prefix { value, length } => FieldMatchType::Lpm(Lpm {
                value: bytestring::encode(value),
                prefix_len: length.into(),
            }),
            Self::Ternary { value, mask } => {
                let [value, mask] = [value, mask].map(bytestring::encode);
                FieldMatchType::Ternary(Ternary { value, mask })
            }
            // In their shortest form, BMv2 takes 0 to 255 for all ports.
            Self::Ports(ends) => {
                let [low, high] = ends.map(|port| port.to_be_bytes().into());
                FieldMatchType::Range(Range { low, high })
            }
        }
    }

    fn parse(field: &FieldMatchType) -> Option<Self> {
        let number = |bytes: &[u8]| bytestring::decode(bytes).unwrap_or_default();
        Some(match field {
            FieldMatchType::Exact(Exact { value }) => Self::Exact(from_bytes(value)),
            FieldMatchType::Lpm(Lpm { value, prefix_len }) => {
                Self::Prefix { value: number(value), length: *prefix_len as u8 }
            }
            FieldMatchType::Ternary(Ternary { value, mask }) => {
                Self::Ternary { value: number(value), mask: number(mask) }
            }
            FieldMatchType::Range(Range { low, high }) => {
                Self::Ports([low, high].map(|port| number(port) as u16))
            }
            _ => return None,
        })
    }
}

impl std::fmt::Display for Match {
    fn fmt(&self, f: &mut std::fmt::Formatter) -> std::fmt::Result {
        match self {
            Self::Exact(value) => write!(f, "{value}"),
            Self::Prefix { value, length } => write!(f, "{value:#x}/{length}"),
            Self::Ternary { value, mask } => write!(f, "{value:#x}&&&{mask:#x}"),
            Self::Ports([low, high]) => write!(f, "{low}..{high}"),
        }
    }
}

#[derive(Clone, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct RowKey {
    pub table: u32,
    pub fields: Values<Match>,
    /// 0 in a table without ternary or range fields.
    pub priority: i32,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub(super) struct Action {
    pub id: u32,
    pub params: Values<u64>,
}

pub(super) type Row = (RowKey, Action);

pub(super) fn sorted<T: Ord>(values: impl Iterator<Item = (u32, T)>) -> Values<T> {
    let mut values: Values<T> = values.collect();
    values.sort_unstable();
    values
}

pub(super) fn to_bytes(value: u64) -> Vec<u8> {
    bytestring::encode(value.into())
}

pub(super) fn from_bytes(bytes: &[u8]) -> u64 {
    bytestring::decode(bytes).unwrap_or_default() as u64
}

pub(super) fn to_table_entry(key: &RowKey, action: Option<&Action>) -> p4::TableEntry {
    let field = |&(field_id, value): &(u32, Match)| p4::FieldMatch {
        field_id,
        field_match_type: Some(value.emit()),
    };
    let param =
        |&(param_id, value): &(u32, u64)| p4::action::Param { param_id, value: to_bytes(value) };
    let action = action.map(|action| p4::Action {
        action_id: action.id,
        params: action.params.iter().map(param).collect(),
    });
    p4::TableEntry {
        table_id: key.table,
        priority: key.priority,
        r#match: key.fields.iter().map(field).collect(),
        action: action
            .map(|action| p4::TableAction { r#type: Some(table_action::Type::Action(action)) }),
        ..p4::TableEntry::default()
    }
}

/// The key of an entry, and its action if it has one.
pub(super) fn from_table_entry(entry: &p4::TableEntry) -> (RowKey, Option<Action>) {
    let field = |field: &p4::FieldMatch| {
        Some((field.field_id, Match::parse(field.field_match_type.as_ref()?)?))
    };
    let action = match entry.action.as_ref().and_then(|action| action.r#type.as_ref()) {
        Some(table_action::Type::Action(action)) => Some(Action {
            id: action.action_id,
            params: sorted(
                action.params.iter().map(|param| (param.param_id, from_bytes(&param.value))),
            ),
        }),
        _ => None,
    };
    let fields = sorted(entry.r#match.iter().filter_map(field));
    (RowKey { table: entry.table_id, fields, priority: entry.priority }, action)
}

impl RowKey {
    /// Such as `flows[flow=8193]`.
    pub fn describe(&self, info: &P4Info) -> String {
        let Some((name, table)) = info.tables.iter().find_map(|table| {
            Some((&table.preamble.as_ref().filter(|it| it.id == self.table)?.name, table))
        }) else {
            return format!("table {}", self.table);
        };
        let field = |&(id, value): &(u32, Match)| {
            format!(
                "{}={value}",
                table
                    .match_fields
                    .iter()
                    .find(|field| field.id == id)
                    .map_or("?", |field| &field.name)
            )
        };
        format!("{name}[{}]", self.fields.iter().map(field).collect::<Vec<_>>().join(", "))
    }
}

pub(super) fn update(kind: Type, entity: Entity) -> p4::Update {
    p4::Update { r#type: kind.into(), entity: Some(p4::Entity { entity: Some(entity) }) }
}

pub(super) fn meter_update(meter_id: u32, index: u32, limit: Limit) -> p4::Update {
    let (rate, burst) = (limit.per_second.max(1) as i64, limit.burst as i64);
    let pburst = burst + limit.excess as i64;
    let entry = p4::MeterEntry {
        meter_id,
        index: Some(p4::Index { index: index.into() }),
        config: Some(p4::MeterConfig { cir: rate, cburst: burst, pir: rate, pburst }),
    };
    update(Type::Modify, Entity::MeterEntry(entry))
}

pub(super) fn counter_reset(counter_id: u32, index: u32) -> p4::Update {
    let (index, data) = (Some(p4::Index { index: index.into() }), Some(p4::CounterData::default()));
    update(Type::Modify, Entity::CounterEntry(p4::CounterEntry { counter_id, index, data }))
}

/// Adds the way by which reports reach the controller.
pub fn clone_session(cpu_port: u16) -> p4::Update {
    // The older of the two ways to name a port is the one that every BMv2 knows.
    let to_cpu = p4::Replica {
        port_kind: Some(replica::PortKind::EgressPort(cpu_port.into())),
        instance: 1,
    };
    let session = p4::CloneSessionEntry {
        session_id: CPU_SESSION,
        replicas: vec![to_cpu],
        ..p4::CloneSessionEntry::default()
    };
    let entry = p4::PacketReplicationEngineEntry {
        r#type: Some(packet_replication_engine_entry::Type::CloneSessionEntry(session)),
    };
    update(Type::Insert, Entity::PacketReplicationEngineEntry(entry))
}
