//! Our tables, meters and packet headers, found by name in a pipeline's P4Info.

use std::net::Ipv4Addr;

use anyhow::Context;
use tidemark_model::{PortMatch, Terms};
use tidemark_p4::Pipeline;
use tidemark_proto::bytestring;
use tidemark_proto::p4::config::v1::{P4Info, Preamble};
use tidemark_proto::p4::v1::field_match::{Exact, FieldMatchType};
use tidemark_proto::p4::v1::{self as p4, table_action};
use tidemark_protocols::Op;
use tidemark_protocols::wire::FlowId;

/// Field or parameter ids with their values, in order of id.
type Values = Vec<(u32, u64)>;

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Key {
    table: u32,
    fields: Values,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Action {
    id: u32,
    params: Values,
}

pub(crate) type Entry = (Key, Action);

/// One cell of a meter, in bytes or packets.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Meter {
    pub cell: (u32, u32),
    pub per_second: u64,
    pub burst: u64,
}

/// A packet-out or a packet-in.
#[derive(Clone, Debug)]
pub(crate) struct Packet {
    pub op: Op,
    pub port: u16,
    /// 0 for none.
    pub flow: FlowId,
    pub values: [u64; 3],
    pub frame: Vec<u8>,
}

/// A table with `K` key fields and an action with `P` parameters.
struct Table<const K: usize, const P: usize> {
    id: u32,
    fields: [u32; K],
    action: u32,
    params: [u32; P],
}

impl<const K: usize, const P: usize> Table<K, P> {
    fn find(
        info: &P4Info,
        name: &str,
        fields: [&str; K],
        action: &str,
        params: [&str; P],
    ) -> anyhow::Result<Self> {
        let (id, table) = named(&info.tables, |table| &table.preamble, "table", name)?;
        let (action_id, found) = named(&info.actions, |action| &action.preamble, "action", action)?;
        Ok(Self {
            id,
            fields: ids(
                name,
                fields,
                table.match_fields.iter().map(|field| (&field.name, field.id)),
            )?,
            action: action_id,
            params: ids(action, params, found.params.iter().map(|param| (&param.name, param.id)))?,
        })
    }

    fn entry(&self, fields: [u64; K], params: [u64; P]) -> Entry {
        let key = Key { table: self.id, fields: sorted(self.fields.into_iter().zip(fields)) };
        (key, Action { id: self.action, params: sorted(self.params.into_iter().zip(params)) })
    }
}

fn named<'a, T>(
    all: &'a [T],
    preamble: fn(&T) -> &Option<Preamble>,
    kind: &str,
    name: &str,
) -> anyhow::Result<(u32, &'a T)> {
    let found = all.iter().find_map(|item| {
        preamble(item).as_ref().filter(|it| it.name == name).map(|it| (it.id, item))
    });
    found.with_context(|| format!("it has no {kind} called {name}"))
}

fn ids<'a, const N: usize>(
    owner: &str,
    names: [&str; N],
    all: impl Iterator<Item = (&'a String, u32)>,
) -> anyhow::Result<[u32; N]> {
    let all: Vec<_> = all.collect();
    let found = names.map(|name| all.iter().find(|(it, _)| *it == name).map(|&(_, id)| id));
    anyhow::ensure!(
        all.len() == N && !found.contains(&None),
        "{owner} must have exactly these fields: {}",
        names.join(", ")
    );
    Ok(found.map(Option::unwrap_or_default))
}

fn sorted(values: impl Iterator<Item = (u32, u64)>) -> Values {
    let mut values: Values = values.collect();
    values.sort_unstable();
    values
}

fn to_bytes(value: u64) -> Vec<u8> {
    bytestring::encode(value.into())
}

fn from_bytes(bytes: &[u8]) -> u64 {
    bytestring::decode(bytes).unwrap_or_default() as u64
}

pub(crate) struct Schema {
    pub config: p4::ForwardingPipelineConfig,
    flows: Table<1, 9>,
    matches: Table<4, 1>,
    hosts: Table<1, 1>,
    trunks: Table<1, 0>,
    pub data_meter: u32,
    pub rm_meter: u32,
    packet_out: [u32; 6],
    packet_in: [u32; 6],
}

impl Schema {
    pub fn new(pipeline: &Pipeline) -> anyhow::Result<Self> {
        Self::find(pipeline).with_context(|| {
            format!("the controller cannot drive the P4 program {}", pipeline.name)
        })
    }

    fn find(pipeline: &Pipeline) -> anyhow::Result<Self> {
        let info: &P4Info = &pipeline.p4info;
        let meter = |name: &str| {
            named(&info.meters, |meter| &meter.preamble, "meter", name).map(|(id, _)| id)
        };
        let header = |name: &str| {
            let (_, header) = named(
                &info.controller_packet_metadata,
                |header| &header.preamble,
                "controller header",
                name,
            )?;
            ids(
                name,
                ["op", "port", "flow", "a", "b", "c"],
                header.metadata.iter().map(|field| (&field.name, field.id)),
            )
        };
        let admitted =
            ["in_port", "out_port", "index", "hops", "background", "base", "min", "peak", "weight"];
        Ok(Self {
            flows: Table::find(info, "flows", ["flow"], "admitted", admitted)?,
            matches: Table::find(
                info,
                "matches",
                ["source", "destination", "protocol", "port"],
                "is_flow",
                ["flow_id"],
            )?,
            hosts: Table::find(info, "hosts", ["address"], "send_to", ["port"])?,
            trunks: Table::find(info, "trunks", ["port"], "is_trunk", [])?,
            data_meter: meter("data_meter")?,
            rm_meter: meter("rm_meter")?,
            packet_out: header("packet_out")?,
            packet_in: header("packet_in")?,
            config: pipeline.config(),
        })
    }

    /// The tables that the controller fills. Others, which a user may have added, are left alone.
    pub fn table_ids(&self) -> [u32; 4] {
        [self.flows.id, self.matches.id, self.hosts.id, self.trunks.id]
    }

    /// `ports` lead to the source and the destination. This is switch `index` of `hops + 1`.
    pub fn flow(
        &self,
        flow: FlowId,
        ports: [u16; 2],
        [index, hops]: [usize; 2],
        background: bool,
        terms: &Terms,
    ) -> Entry {
        let Terms { base, min, peak, weight } = *terms;
        let params = [
            ports[0].into(),
            ports[1].into(),
            index as u64,
            hops as u64,
            background.into(),
            base.bps(),
            min.bps(),
            peak.bps(),
            weight.millionths(),
        ];
        self.flows.entry([flow.0.into()], params)
    }

    pub fn port_match(&self, [from, to]: [Ipv4Addr; 2], port: PortMatch, flow: FlowId) -> Entry {
        self.matches.entry(
            [
                from.to_bits().into(),
                to.to_bits().into(),
                port.transport.number().into(),
                port.port.into(),
            ],
            [flow.0.into()],
        )
    }

    pub fn host(&self, ip: Ipv4Addr, port: u16) -> Entry {
        self.hosts.entry([ip.to_bits().into()], [port.into()])
    }

    pub fn trunk(&self, port: u16) -> Entry {
        self.trunks.entry([port.into()], [])
    }

    pub fn packet_out(&self, packet: Packet) -> p4::PacketOut {
        let [a, b, c] = packet.values;
        let values = [packet.op.0.into(), packet.port.into(), packet.flow.0.into(), a, b, c];
        let field =
            |(metadata_id, value)| p4::PacketMetadata { metadata_id, value: to_bytes(value) };
        p4::PacketOut {
            payload: packet.frame,
            metadata: self.packet_out.into_iter().zip(values).map(field).collect(),
        }
    }

    pub fn packet_in(&self, packet: p4::PacketIn) -> Packet {
        let value = |id: u32| {
            packet
                .metadata
                .iter()
                .find(|field| field.metadata_id == id)
                .map_or(0, |field| from_bytes(&field.value))
        };
        let [op, port, flow, a, b, c] = self.packet_in.map(value);
        Packet {
            op: Op(op as u8),
            port: port as u16,
            flow: FlowId(flow as u32),
            values: [a, b, c],
            frame: packet.payload,
        }
    }
}

pub(super) fn to_table_entry(key: &Key, action: Option<&Action>) -> p4::TableEntry {
    let field = |&(field_id, value): &(u32, u64)| p4::FieldMatch {
        field_id,
        field_match_type: Some(FieldMatchType::Exact(Exact { value: to_bytes(value) })),
    };
    let param =
        |&(param_id, value): &(u32, u64)| p4::action::Param { param_id, value: to_bytes(value) };
    let action = action.map(|action| p4::Action {
        action_id: action.id,
        params: action.params.iter().map(param).collect(),
    });
    p4::TableEntry {
        table_id: key.table,
        r#match: key.fields.iter().map(field).collect(),
        action: action
            .map(|action| p4::TableAction { r#type: Some(table_action::Type::Action(action)) }),
        ..p4::TableEntry::default()
    }
}

/// The key of an entry with exact matches, and its action if it has one.
pub(super) fn from_table_entry(entry: &p4::TableEntry) -> (Key, Option<Action>) {
    let field = |field: &p4::FieldMatch| match &field.field_match_type {
        Some(FieldMatchType::Exact(exact)) => Some((field.field_id, from_bytes(&exact.value))),
        _ => None,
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
    (Key { table: entry.table_id, fields: sorted(entry.r#match.iter().filter_map(field)) }, action)
}

impl Key {
    /// Such as `flows[flow=8193]`.
    pub fn describe(&self, info: &P4Info) -> String {
        let Some((name, table)) = info.tables.iter().find_map(|table| {
            Some((&table.preamble.as_ref().filter(|it| it.id == self.table)?.name, table))
        }) else {
            return format!("table {}", self.table);
        };
        let field = |&(id, value): &(u32, u64)| {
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

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_program_without_our_table_is_refused_by_name() {
        let mut pipeline = tidemark_p4::bundled("gmm").unwrap();
        pipeline.p4info.tables.retain(|table| table.preamble.as_ref().unwrap().name != "trunks");
        assert!(
            format!("{:#}", Schema::new(&pipeline).err().unwrap())
                .ends_with("it has no table called trunks")
        );
    }
}
