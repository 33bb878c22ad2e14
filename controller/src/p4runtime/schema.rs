//! Our tables, meters and packet headers, found by name in a pipeline's P4Info.

use anyhow::Context;
use tidemark_core::Slots;
use tidemark_p4::Pipeline;
use tidemark_proto::p4::config::v1::{P4Info, Preamble};
use tidemark_proto::p4::v1 as p4;
use tidemark_protocols::Feature;

use super::rows::{Action, Row, RowKey, sorted};

/// A table with `K` key fields and an action with `P` parameters.
pub(super) struct Table<const K: usize, const P: usize> {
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

    pub fn row(&self, fields: [u64; K], params: [u64; P]) -> Row {
        let key = RowKey { table: self.id, fields: sorted(self.fields.into_iter().zip(fields)) };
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

/// The parameters of a flow's entry. Each release's includes have added some at the end.
const FLOW_PARAMS: [&str; 12] = [
    "in_port",
    "out_port",
    "index",
    "hops",
    "background",
    "base",
    "min",
    "peak",
    "weight",
    "slot",
    "lent",
    "cell",
];

/// `PORTS` in `p4/include/headers.p4`. The cells of groups follow those of the links.
pub(super) const FIRST_CELL: u32 = 512;

/// The table of flows, as programs of different releases have it.
pub(super) enum FlowTable {
    Whole(Table<1, 12>),
    /// The program takes the slot from the id, and knows neither lending nor groups.
    WithoutSlots(Table<1, 9>),
}

impl FlowTable {
    fn find(info: &P4Info) -> anyhow::Result<Self> {
        let [older @ .., _, _, _] = FLOW_PARAMS;
        match Table::find(info, "flows", ["flow"], "admitted", older) {
            Ok(table) => Ok(Self::WithoutSlots(table)),
            Err(_) => {
                Table::find(info, "flows", ["flow"], "admitted", FLOW_PARAMS).map(Self::Whole)
            }
        }
    }

    fn id(&self) -> u32 {
        match self {
            Self::Whole(table) => table.id,
            Self::WithoutSlots(table) => table.id,
        }
    }

    pub fn row(&self, flow: u64, params: [u64; 12]) -> Row {
        match (self, params) {
            (Self::Whole(table), _) => table.row([flow], params),
            (Self::WithoutSlots(table), [older @ .., _, _, _]) => table.row([flow], older),
        }
    }
}

/// What a program cannot do, whatever its protocol. The includes hand any program a flow's `lent`
/// and `cell`, so what tells is whether it has made room for the φ of groups.
fn lacks(info: &P4Info) -> &'static [Feature] {
    match named(&info.registers, |register| &register.preamble, "register", "advertised_rate") {
        Ok((_, register)) if register.size > FIRST_CELL as i32 => &[],
        _ => &[Feature::Groups, Feature::Lending],
    }
}

pub(super) struct Schema {
    pub config: p4::ForwardingPipelineConfig,
    pub slots: Slots,
    pub lacks: &'static [Feature],
    pub flows: FlowTable,
    pub matches: Table<4, 1>,
    pub hosts: Table<1, 1>,
    pub trunks: Table<1, 0>,
    pub data_meter: u32,
    pub rm_meter: u32,
    pub packet_out: [u32; 6],
    pub packet_in: [u32; 6],
}

impl Schema {
    pub fn new(pipeline: &Pipeline) -> anyhow::Result<Self> {
        Self::find(pipeline).with_context(|| {
            format!("the controller cannot drive the P4 program {}", pipeline.name)
        })
    }

    fn find(pipeline: &Pipeline) -> anyhow::Result<Self> {
        let info: &P4Info = &pipeline.p4info;
        let meter = |name: &str| named(&info.meters, |meter| &meter.preamble, "meter", name);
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
        let (flows, (data_meter, meters)) = (FlowTable::find(info)?, meter("data_meter")?);
        let count = u32::try_from(meters.size).ok().filter(|&count| count > 0);
        Ok(Self {
            slots: Slots {
                count: count.context("its data_meter has no size")?,
                follow_ids: matches!(flows, FlowTable::WithoutSlots(_)),
            },
            lacks: lacks(info),
            flows,
            matches: Table::find(
                info,
                "matches",
                ["source", "destination", "protocol", "port"],
                "is_flow",
                ["flow_id"],
            )?,
            hosts: Table::find(info, "hosts", ["address"], "send_to", ["port"])?,
            trunks: Table::find(info, "trunks", ["port"], "is_trunk", [])?,
            data_meter,
            rm_meter: meter("rm_meter")?.0,
            packet_out: header("packet_out")?,
            packet_in: header("packet_in")?,
            config: pipeline.config(),
        })
    }

    /// The tables that the controller fills. Others, which a user may have added, are left alone.
    pub fn table_ids(&self) -> [u32; 4] {
        [self.flows.id(), self.matches.id, self.hosts.id, self.trunks.id]
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_program_with_one_phi_for_each_link_lacks_groups_and_lending() {
        let mut info = tidemark_p4::bundled("gmm").unwrap().p4info;
        assert_eq!(lacks(&info), []);
        info.registers.iter_mut().for_each(|register| register.size = FIRST_CELL as i32);
        assert_eq!(lacks(&info), [Feature::Groups, Feature::Lending]);
    }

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
