//! One switch twice over: a compiled P4 program, and its twin in Rust for each link.

use std::net::Ipv4Addr;
use std::time::Duration;

use tidemark_proto::p4::v1::{Entity, Update, entity, update};
use tidemark_protocols::frame::Datagram;
use tidemark_protocols::message::{Body, Op, SendPacket};
use tidemark_protocols::wire::{Flags, RM_PORT, Rm};
use tidemark_protocols::{DataPlane, Hop, LinkSetup, Message, Protocol, Verdict};
use tidemark_switch::{CPU_PORT, Device};

pub const LINKS: usize = 2;
/// Flows come in by this port, and leave by those after it.
const IN_PORT: u16 = 1;
const FIRST_CELL: u32 = 512;
const CPU_SESSION: u32 = 1;
/// A command's or a report's header: op, port, flow and three values.
const HEADER_LEN: usize = 1 + 2 + 4 + 3 * 8;

/// All that comes of one packet or command.
#[derive(Debug, Default, PartialEq)]
pub struct Output {
    pub packet: Option<Rm>,
    pub report: Option<Message>,
}

pub struct Pair {
    name: &'static str,
    device: Device,
    twins: [Box<dyn DataPlane>; LINKS],
}

fn port_of(link: usize) -> u16 {
    IN_PORT + 1 + link as u16
}

fn frame_of(rm: Option<&Rm>) -> Vec<u8> {
    let Some(rm) = rm else { return vec![0; 14] };
    let (from, to) = (Ipv4Addr::new(10, 0, 0, 1), Ipv4Addr::new(10, 0, 0, 2));
    Datagram { from, to, port: RM_PORT, payload: &rm.emit(b"flow") }.emit()
}

fn rm_in(frame: &[u8]) -> Rm {
    Rm::parse(Datagram::parse(frame).unwrap().payload).unwrap().0
}

/// How commands and reports start.
fn heading(op: Op, link: usize, hop: Option<&Hop>) -> Vec<u8> {
    let flow = hop.map_or(0, |hop| hop.flow.0);
    [&[op.0][..], &port_of(link).to_be_bytes(), &flow.to_be_bytes()].concat()
}

/// What `p4/include/switch.p4` does to every packet that it sends.
fn sent_on(hop: &Hop, mut rm: Rm) -> Rm {
    rm.hop = hop.index + u8::from(!rm.is_backward());
    if rm.hop == 0 && rm.flags.contains(Flags::GRANT) {
        rm.er = hop.clamp(rm.er);
    }
    rm
}

impl Pair {
    pub fn new(protocol: &Protocol, setup: &LinkSetup) -> Self {
        let mut device = Device::new(&tidemark_p4::bundled(protocol.name).unwrap()).unwrap();
        device.set_clone_session(CPU_SESSION, &[CPU_PORT]);
        let twins = std::array::from_fn(|_| (protocol.data_plane)(setup));
        Self { name: protocol.name, device, twins }
    }

    pub fn write_flow(&mut self, kind: update::Type, link: usize, hop: &Hop) {
        let (min, lent) =
            if hop.lends { (0, hop.terms.min.bps()) } else { (hop.terms.min.bps(), 0) };
        let arguments = [
            ("in_port", IN_PORT.into()),
            ("out_port", port_of(link).into()),
            ("index", hop.index.into()),
            ("hops", hop.hops.into()),
            ("background", 0),
            ("base", hop.terms.base.bps().into()),
            ("min", min.into()),
            ("peak", hop.terms.peak.bps().into()),
            ("weight", hop.terms.weight.millionths().into()),
            ("slot", hop.slot.0.into()),
            ("lent", lent.into()),
            ("cell", hop.cell.map_or(0, |cell| FIRST_CELL + cell.0).into()),
        ];
        let entry = self.device.entry("flows", &[hop.flow.0.into()], "admitted", &arguments);
        let entity = Entity { entity: Some(entity::Entity::TableEntry(entry.unwrap())) };
        self.device.write(&Update { r#type: kind.into(), entity: Some(entity) }).unwrap();
    }

    /// Gives both the packet, and returns what they agree on.
    pub fn packet(&mut self, link: usize, hop: &Hop, rm: &Rm) -> Output {
        let (twin, mut rewritten) = (&mut self.twins[link], rm.clone());
        let (port, verdict) = match rm.is_backward() {
            true => (port_of(link), twin.backward(hop, &mut rewritten)),
            false => (IN_PORT, twin.forward(hop, &mut rewritten)),
        };
        let report = |body: Body| Message::new(Some(hop.slot), body);
        let rust = match verdict {
            Verdict::Pass => Output { packet: Some(sent_on(hop, rewritten)), report: None },
            Verdict::Report(body) => {
                Output { packet: Some(sent_on(hop, rewritten)), report: Some(report(body)) }
            }
            Verdict::HandOver(body) => Output {
                packet: None,
                report: Some(Message { packet: Some(rewritten), ..report(body) }),
            },
        };
        let p4 = self.run_p4(port, &frame_of(Some(rm)), link, Some(hop));
        assert_eq!(p4, rust, "{}: P4 (left) and Rust on {rm:?} of {hop:?}", self.name);
        rust
    }

    /// Gives both the command, and returns what they agree on.
    pub fn command(&mut self, link: usize, hop: Option<&Hop>, command: &Message) -> Output {
        let mut rewritten = command.clone();
        let answer = match command.parse() {
            Some(SendPacket {}) => None,
            _ => self.twins[link].command(hop, &mut rewritten),
        };
        let rust = Output {
            packet: hop.zip(rewritten.packet).map(|(hop, rm)| sent_on(hop, rm)),
            report: answer.map(|body| Message::new(command.slot, body)),
        };
        let mut frame = heading(command.body.op, link, hop);
        frame.extend(command.body.words.iter().flat_map(|value| value.to_be_bytes()));
        frame.extend(frame_of(command.packet.as_ref()));
        let p4 = self.run_p4(CPU_PORT, &frame, link, hop);
        assert_eq!(p4, rust, "{}: P4 (left) and Rust on {command:?} of {hop:?}", self.name);
        rust
    }

    fn run_p4(&mut self, port: u16, frame: &[u8], link: usize, hop: Option<&Hop>) -> Output {
        let (mut output, frames) =
            (Output::default(), self.device.process(port, frame, Duration::ZERO));
        let handed_over = port != CPU_PORT && frames.len() == 1;
        for (port, frame) in frames {
            if port == CPU_PORT {
                let (header, payload) = frame.split_at(HEADER_LEN);
                let op = Op(header[0]);
                let words = header.strip_prefix(&heading(op, link, hop)[..]).unwrap().as_chunks().0;
                let words = std::array::from_fn(|index| u64::from_be_bytes(words[index]));
                let packet = handed_over.then(|| rm_in(payload));
                let report =
                    Message { packet, ..Message::new(hop.map(|hop| hop.slot), Body { op, words }) };
                assert_eq!(output.report.replace(report), None);
            } else {
                let rm = rm_in(&frame);
                assert_eq!(port, if rm.is_backward() { IN_PORT } else { port_of(link) });
                assert_eq!(output.packet.replace(rm), None);
            }
        }
        output
    }
}
