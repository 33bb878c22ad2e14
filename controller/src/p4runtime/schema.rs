//! Our tables, meters and packet headers, found by name in a pipeline's P4Info.

use anyhow::Context;
use tidemark_core::Slots;
use tidemark_p4::Pipeline;
use tidemark_proto::p4::config::v1::P4Info;
use tidemark_proto::p4::v1 as p4;
use tidemark_protocols::Feature;

use super::filters::Filters;
use super::rows::Row;
use super::table::{Table, ids, named};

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

#[derive(Clone, Copy)]
pub(super) struct DropCounters {
    pub by_cause: u32,
    pub by_slot: u32,
}

pub(super) struct Schema {
    pub config: p4::ForwardingPipelineConfig,
    pub cpu_port: u16,
    pub is_bundled: bool,
    pub slots: Slots,
    pub lacks: &'static [Feature],
    pub flows: FlowTable,
    pub filters: Filters,
    pub trunks: Table<1, 0>,
    pub data_meter: u32,
    pub rm_meter: u32,
    /// Older programs count nothing.
    pub drops: Option<DropCounters>,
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
        let counter = |name: &str| {
            named(&info.counters, |counter| &counter.preamble, "counter", name)
                .ok()
                .map(|(id, _)| id)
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
        let (flows, (data_meter, meters)) = (FlowTable::find(info)?, meter("data_meter")?);
        let count = u32::try_from(meters.size).ok().filter(|&count| count > 0);
        Ok(Self {
            slots: Slots {
                count: count.context("its data_meter has no size")?,
                follow_ids: matches!(flows, FlowTable::WithoutSlots(_)),
            },
            lacks: lacks(info),
            flows,
            filters: Filters::find(info)?,
            drops: counter("drops_by_cause")
                .zip(counter("policed_by_slot"))
                .map(|(by_cause, by_slot)| DropCounters { by_cause, by_slot }),
            trunks: Table::find(info, "trunks", ["port"], "is_trunk", [])?,
            data_meter,
            rm_meter: meter("rm_meter")?.0,
            packet_out: header("packet_out")?,
            packet_in: header("packet_in")?,
            config: pipeline.config(),
            cpu_port: pipeline.cpu_port(),
            is_bundled: pipeline.is_bundled(),
        })
    }

    /// The tables that the controller fills. Others, which a user may have added, are left alone.
    pub fn table_ids(&self) -> Vec<u32> {
        [vec![self.flows.id(), self.trunks.id], self.filters.table_ids()].concat()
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
