//! Between the core's words and one P4 program's: entries become rows and meter settings, and
//! commands and reports become packets.

use std::collections::HashMap;
use std::sync::Arc;

use tidemark_core::{Core, End, Entry, FlowEntry, Installed, Packet, Port, Slots};
use tidemark_model::{LinkId, SwitchId, Terms, Topology};
use tidemark_p4::Pipeline;
use tidemark_proto::p4::v1 as p4;
use tidemark_protocols::Feature;
use tidemark_protocols::frame::Datagram;
use tidemark_protocols::message::{Body, Op};
use tidemark_protocols::wire::{FlowId, RM_PORT, Rm};

use super::rows::{Row, counter_reset, from_bytes, meter_update, to_bytes};
use super::schema::{FIRST_CELL, Schema};
use crate::layout::Layout;

/// The shortest Ethernet frame, of the type that probes have. A command needs one to ride on.
const BLANK_FRAME: [u8; 60] = {
    let mut frame = [0; 60];
    (frame[0], frame[6], frame[12], frame[13]) = (0x02, 0x02, 0x88, 0xb5);
    frame
};

/// What an entry comes to in the switch.
pub(super) enum Rendering {
    Rows(Vec<Row>),
    Meter(p4::Update),
}

pub struct Dialect {
    pub(super) schema: Schema,
    layout: Arc<Layout>,
    links: HashMap<(SwitchId, u16), LinkId>,
}

/// Whether a report is one of the protocol's own, for a link's task.
pub fn is_for_link(report: &Packet) -> bool {
    report.link.is_some() && report.body.op.0 >= 16
}

impl Dialect {
    pub fn new(
        pipeline: &Pipeline,
        layout: Arc<Layout>,
        topology: &Topology,
    ) -> anyhow::Result<Self> {
        let place = |link| ((topology.link(link).from, layout.port(link)), link);
        let links: HashMap<_, _> = topology.link_ids().map(place).collect();
        let schema = Schema::new(pipeline)?;
        let of_hosts = layout.hosts().iter().map(|host| (host.switch, host.port));
        let mut used = links.keys().copied().chain(of_hosts);
        if let Some((switch, port)) = used.find(|&(_, port)| port == schema.cpu_port) {
            let switch = &topology.switch(switch).name;
            anyhow::bail!("switch {switch} has a link on port {port}, which is its CPU port");
        }
        Ok(Self { schema, layout, links })
    }

    pub fn slots(&self) -> Slots {
        self.schema.slots
    }

    pub fn lacks(&self) -> &'static [Feature] {
        self.schema.lacks
    }

    pub fn has_filters(&self) -> bool {
        self.schema.filters.are_full()
    }

    /// The tables that the controller fills.
    pub fn table_ids(&self) -> impl Iterator<Item = u32> + use<> {
        self.schema.table_ids().into_iter()
    }

    fn port(&self, port: Port) -> u64 {
        u64::from(match port {
            Port::Link(link) => self.layout.port(link),
            Port::Host(host) => self.layout.host(host).port,
        })
    }

    /// What must be done once, when an entry first goes into the switch.
    pub(super) fn preparation(&self, entry: &Entry) -> Option<p4::Update> {
        let &Entry::Flow(FlowEntry { slot, index: 0, .. }) = entry else { return None };
        Some(counter_reset(self.schema.drops?.by_slot, slot.0))
    }

    pub(super) fn render(&self, entry: &Entry) -> Rendering {
        let schema = &self.schema;
        let row = match *entry {
            Entry::Flow(flow) => self.flow_row(flow),
            Entry::Match(flow, ref claim) => {
                return Rendering::Rows(schema.filters.claim(flow, claim));
            }
            Entry::Route(host, port) => {
                return Rendering::Rows(
                    schema.filters.route(self.layout.host(host), self.port(port)),
                );
            }
            Entry::Trunk(link) => schema.trunks.row([self.port(Port::Link(link))], []),
            Entry::DataMeter(slot, limit) => {
                return Rendering::Meter(meter_update(schema.data_meter, slot.0, limit));
            }
            Entry::RmMeter(slot, end, limit) => {
                let index = slot.0 + if end == End::Source { 0 } else { schema.slots.count };
                return Rendering::Meter(meter_update(schema.rm_meter, index, limit));
            }
        };
        Rendering::Rows(vec![row])
    }

    fn flow_row(&self, entry: FlowEntry) -> Row {
        let Terms { base, min, peak, weight } = entry.terms;
        let params = [
            self.port(entry.ports[0]),
            self.port(entry.ports[1]),
            entry.index.into(),
            entry.hops.into(),
            entry.background.into(),
            base.bps(),
            if entry.lends { 0 } else { min.bps() },
            peak.bps(),
            weight.millionths(),
            entry.slot.0.into(),
            if entry.lends { min.bps() } else { 0 },
            entry.cell.map_or(0, |cell| FIRST_CELL + cell.0).into(),
        ];
        self.schema.flows.row(entry.flow.0.into(), params)
    }

    /// `None` if it carries a packet of a flow that has just gone.
    pub fn command(&self, core: &Core, command: Packet) -> Option<p4::PacketOut> {
        let payload = match &command.rm {
            Some(rm) => self.frame_of(core.flow(command.flow?)?, rm),
            None => BLANK_FRAME.to_vec(),
        };
        let Body { op, words: [a, b, c] } = command.body;
        let port = command.link.map_or(0, |link| self.port(Port::Link(link)));
        let values = [op.0.into(), port, command.flow.unwrap_or_default().0.into(), a, b, c];
        let field =
            |(metadata_id, value)| p4::PacketMetadata { metadata_id, value: to_bytes(value) };
        let metadata = self.schema.packet_out.into_iter().zip(values).map(field).collect();
        Some(p4::PacketOut { payload, metadata })
    }

    fn frame_of(&self, flow: &Installed, rm: &Rm) -> Vec<u8> {
        let [source, destination] = flow.hosts.map(|host| self.layout.host(host).ip);
        let (from, to) =
            if rm.is_backward() { (destination, source) } else { (source, destination) };
        Datagram { from, to, port: RM_PORT, payload: &rm.emit(flow.name.as_bytes()) }.emit()
    }

    pub fn report(&self, switch: SwitchId, packet: p4::PacketIn) -> Packet {
        let value = |id: u32| {
            let field = packet.metadata.iter().find(|field| field.metadata_id == id);
            field.map_or(0, |field| from_bytes(&field.value))
        };
        let [op, port, flow, a, b, c] = self.schema.packet_in.map(value);
        let datagram = Datagram::parse(&packet.payload).filter(|datagram| datagram.port == RM_PORT);
        Packet {
            link: self.links.get(&(switch, port as u16)).copied(),
            flow: (flow != 0).then_some(FlowId(flow as u32)),
            body: Body { op: Op(op as u8), words: [a, b, c] },
            rm: datagram.and_then(|datagram| Rm::parse(datagram.payload).ok()).map(|(rm, _)| rm),
        }
    }
}
