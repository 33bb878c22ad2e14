//! Where a packet meets Linux: which port it came by, whether it is the machine's own, how many
//! frames it stands for, and where it leaves.

use tidemark_ebpf::asm::{Alu, At, Helper, If, Label, R0, R1, R2, R3, R4, R8, R9, STACK};

use super::compiler::{
    Compiler, INGRESS_PORT, LENGTH, Place, SCRATCH, SEGMENTS, SKB, SPARE, WIRE_BYTES,
};
use super::headers::ETHERNET_BYTES;
use super::layout::Map;

/// A member of `struct __sk_buff`.
const fn skb(offset: usize) -> At {
    At { base: SKB, offset, bytes: 4 }
}

const PACKET_LENGTH: At = skb(0);
const PACKET_TYPE: At = skb(4);
const MARK: At = skb(8);
const HAS_VLAN: At = skb(20);
const PRIORITY: At = skb(32);
const INTERFACE: At = skb(40);
const SEGMENT_SIZE: At = skb(176);
/// The process runs a packet-out through the program as if it had come by loopback. These members of
/// `struct __sk_buff` hold its port and length, and afterwards those of the frame to send.
pub const INJECTED_PORT: usize = 48;
pub const INJECTED_LENGTH: usize = 52;
const LOOPBACK: i32 = 1;

/// Verdicts of `linux/pkt_cls.h`. `PASS` leaves the packet to other filters, and to the machine.
pub const PASS: i32 = -1;
pub const DROP: i32 = 2;
const PACKET_HOST: i32 = 0;
const PACKET_OTHERHOST: i32 = 3;
const TO_INGRESS: i32 = 1;
/// Marks the machine's copy of a broadcast, which meets the program a second time.
const COPY: i32 = 0x7470_c091;

/// What the program must know of the machine.
#[derive(Default)]
pub struct Wiring {
    /// Each port's number and its interface's index.
    pub ports: Vec<(u16, u32)>,
    /// The `skb->priority`, which picks a queue, for each DSCP that has its own, and for the rest.
    pub priorities: Vec<(u8, u32)>,
    pub other_priority: u32,
}

impl Compiler<'_> {
    /// Exits if the packet is not the switch's.
    pub fn arrive(&mut self, wiring: &Wiring) {
        let [injected, known, pass, ours, measured] = [(); 5].map(|()| self.asm.label());
        let (asm, interface, port) = (&mut self.asm, R8, R9);
        asm.copy(SKB, R1);
        asm.map(R1, Map::Journal);
        asm.map(R1, Map::State);
        // A packet may interrupt the process's own run on older kernels, so each has its memory.
        let key = At { base: STACK, offset: 32usize.wrapping_neg(), bytes: 4 };
        asm.load(interface, INTERFACE);
        asm.store(key, 0);
        let from_wire = asm.skip_if(interface, If::Unequal, LOOPBACK);
        asm.store(key, 1);
        asm.place(from_wire);
        self.look_up(Map::Scratch, key);
        let asm = &mut self.asm;
        asm.jump_if(R0, If::Equal, 0, pass);
        asm.copy(SCRATCH, R0);
        asm.store(SEGMENTS, 1);
        asm.jump_if(interface, If::Equal, LOOPBACK, injected);

        for &(number, index) in &wiring.ports {
            asm.copy(port, i32::from(number));
            asm.jump_if(interface, If::Equal, index as i32, known);
        }
        asm.jump(pass);
        asm.place(known);
        asm.store(INGRESS_PORT, port);
        // A switch forwards what is addressed to others, and a VLAN is the machine's business.
        asm.load(R1, HAS_VLAN);
        asm.jump_if(R1, If::Unequal, 0, pass);
        asm.load(R1, PACKET_TYPE);
        asm.jump_if(R1, If::Equal, PACKET_OTHERHOST, ours);
        asm.jump_if(R1, If::Equal, PACKET_HOST, pass);
        self.share_broadcast(ours);
        self.asm.place(pass);
        self.asm.exit(PASS);

        self.asm.place(injected);
        for (to, from) in [(INGRESS_PORT, INJECTED_PORT), (LENGTH, INJECTED_LENGTH)] {
            self.asm.load(R1, skb(from));
            self.asm.store(to, R1);
        }
        self.asm.store(WIRE_BYTES, R1);
        self.asm.jump(measured);

        self.asm.place(ours);
        self.asm.load(R1, PACKET_LENGTH);
        self.asm.store(LENGTH, R1);
        self.asm.store(WIRE_BYTES, R1);
        self.count_segments(measured);
        self.asm.place(measured);
    }

    /// Sends a copy up to the machine, and jumps to `ours`. Goes on if this is that copy.
    fn share_broadcast(&mut self, ours: Label) {
        self.asm.load(R9, MARK);
        let is_copy = self.asm.skip_if(R9, If::Equal, COPY);
        self.asm.copy(R1, COPY);
        self.asm.store(MARK, R1);
        self.asm.load(R2, INTERFACE);
        self.asm.copy(R3, TO_INGRESS);
        self.call_on_packet(Helper::CloneRedirect);
        self.asm.store(MARK, R9);
        self.asm.jump(ours);
        self.asm.place(is_copy);
        self.asm.copy(R1, 0);
        self.asm.store(MARK, R1);
    }

    /// Copies bytes of the packet, from the offset in R2, to `SPARE`.
    fn peek(&mut self, bytes: i32, missing: Label) {
        self.asm.address(R3, SPARE);
        self.asm.copy(R4, bytes);
        self.call_on_packet(Helper::LoadBytes);
        self.asm.jump_if(R0, If::Unequal, 0, missing);
    }

    /// Peeks at the EtherType and what follows. Jumps to one of two labels if that is IP.
    fn peek_at_ip(&mut self, bytes: i32, [ipv4, ipv6, other]: [Label; 3]) {
        self.asm.copy(R2, ETHERNET_BYTES - 2);
        self.peek(2 + bytes, other);
        self.asm.load(R1, SPARE.part(0, 2));
        self.asm.jump_if(R1, If::Equal, 0x0800_u16.to_be() as i32, ipv4);
        self.asm.jump_if(R1, If::Equal, 0x86dd_u16.to_be() as i32, ipv6);
        self.asm.jump(other);
    }

    /// With segmentation offload, one packet stands for many frames, each with all the headers.
    fn count_segments(&mut self, done: Label) {
        let [ipv4, ipv6, transport, counted] = [(); 4].map(|()| self.asm.label());
        let (size, headers, ip) = (R8, R9, |offset: usize| SPARE.part(2 + offset, 1));
        self.asm.load(size, SEGMENT_SIZE);
        self.asm.jump_if(size, If::Equal, 0, done);
        self.peek_at_ip(10, [ipv4, ipv6, done]);
        self.asm.place(ipv4);
        self.asm.load(headers, ip(0));
        self.asm.alu(Alu::And, headers, 15);
        self.asm.alu(Alu::Shl, headers, 2);
        self.asm.load(R1, ip(9));
        self.asm.jump(transport);
        self.asm.place(ipv6);
        self.asm.copy(headers, 40);
        self.asm.load(R1, ip(6));

        self.asm.place(transport);
        // UDP has eight bytes, and TCP says how many it has.
        self.asm.alu(Alu::Add, headers, ETHERNET_BYTES + 8);
        self.asm.jump_if(R1, If::Unequal, 6, counted);
        self.asm.address(R2, At::word(headers, 4));
        self.peek(1, counted);
        let asm = &mut self.asm;
        asm.load(R1, SPARE.part(0, 1));
        asm.alu(Alu::Shr, R1, 4);
        asm.alu(Alu::Shl, R1, 2);
        asm.alu(Alu::Add, headers, R1);
        asm.alu(Alu::Sub, headers, 8);

        asm.place(counted);
        let (length, more) = (R1, R2);
        asm.load(length, LENGTH);
        asm.jump_if(length, If::NotAbove, headers, done);
        asm.copy(more, length);
        asm.alu(Alu::Sub, more, headers);
        asm.alu(Alu::Sub, more, 1);
        asm.alu(Alu::Div, more, size);
        asm.alu(Alu::Mul, headers, more);
        asm.alu(Alu::Add, length, headers);
        asm.store(WIRE_BYTES, length);
        asm.alu(Alu::Add, more, 1);
        asm.store(SEGMENTS, more);
    }

    /// Sends the packet out of its port, or back to the process that injected it.
    pub fn depart(&mut self, wiring: &Wiring) {
        let port = self.word(Place::EgressPort);
        self.asm.load(R1, INTERFACE);
        let to_wire = self.asm.skip_if(R1, If::Unequal, LOOPBACK);
        for (to, from) in [(INJECTED_PORT, port), (INJECTED_LENGTH, LENGTH)] {
            self.asm.load(R1, from);
            self.asm.store(skb(to), R1);
        }
        self.asm.exit(0);
        self.asm.place(to_wire);

        self.choose_queue(wiring);
        let (found, asm) = (self.asm.label(), &mut self.asm);
        asm.load(R2, port);
        for &(number, index) in &wiring.ports {
            asm.copy(R1, index as i32);
            asm.jump_if(R2, If::Equal, i32::from(number), found);
        }
        asm.exit(DROP);
        asm.place(found);
        asm.copy(R2, 0);
        asm.call(Helper::Redirect);
        asm.exit(R0);
    }

    fn choose_queue(&mut self, wiring: &Wiring) {
        let [ipv4, ipv6, marked, other, chosen] = [(); 5].map(|()| self.asm.label());
        self.peek_at_ip(2, [ipv4, ipv6, other]);
        let asm = &mut self.asm;
        for (label, bits_after) in [(ipv4, 2), (ipv6, 6)] {
            asm.place(label);
            asm.load(R2, SPARE.part(2, 2));
            asm.swap(R2, 2);
            asm.alu(Alu::Shr, R2, bits_after);
            asm.jump(marked);
        }
        asm.place(marked);
        asm.alu(Alu::And, R2, 63);
        for &(dscp, priority) in &wiring.priorities {
            asm.copy(R1, priority as i32);
            asm.jump_if(R2, If::Equal, i32::from(dscp), chosen);
        }
        asm.place(other);
        asm.copy(R1, wiring.other_priority as i32);
        asm.place(chosen);
        asm.store(PRIORITY, R1);
    }
}
