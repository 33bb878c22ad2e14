//! The frames that a capture at the hosts would hold.

use std::net::Ipv4Addr;

use etherparse::PacketBuilder;
use tidemark_protocols::frame::{TTL, mac_of};
use tidemark_protocols::wire::{DATA_PORT, DataHeader, FlowId, HEADERS_LEN, RM_PORT, Rm};

use super::Engine;
use crate::Frame;

/// Each flow has a pair of hosts of its own, numbered from here.
const FIRST_HOST: Ipv4Addr = Ipv4Addr::new(10, 0, 0, 1);

impl Engine<'_> {
    #[inline]
    pub(super) fn capture_rm(&self, id: FlowId, rm: &Rm, arriving: bool) {
        if self.options.frames.is_some()
            && let Some(flow) = self.flows.get(id)
        {
            let payload = rm.emit(self.outcome.trace.flows[flow.trace as usize].name.as_bytes());
            self.capture(id, RM_PORT, &payload, rm.is_backward(), arriving);
        }
    }

    #[inline]
    pub(super) fn capture_data(&self, id: FlowId, arriving: bool) {
        if self.options.frames.is_some() {
            let mut payload = DataHeader { flow: id }.emit().to_vec();
            let len = self.frame_bytes.saturating_sub(HEADERS_LEN);
            payload.resize(len.max(DataHeader::LEN), 0);
            self.capture(id, DATA_PORT, &payload, false, arriving);
        }
    }

    fn capture(&self, id: FlowId, port: u16, payload: &[u8], backward: bool, arriving: bool) {
        let Some((frames, flow)) = self.options.frames.zip(self.flows.get(id)) else { return };
        let [from, to] = [backward, !backward].map(|is_destination| {
            Ipv4Addr::from_bits(FIRST_HOST.to_bits() + 2 * flow.trace + u32::from(is_destination))
        });
        let switches = if arriving { flow.path.len() as u8 + 1 } else { 0 };
        let builder = PacketBuilder::ethernet2(mac_of(from), mac_of(to))
            .ipv4(from.octets(), to.octets(), TTL - switches)
            .udp(port, port);
        let mut bytes = Vec::with_capacity(builder.size(payload.len()));
        if builder.write(&mut bytes, payload).is_ok() {
            frames(Frame { at: self.clock(), arriving, bytes: &bytes });
        }
    }
}
