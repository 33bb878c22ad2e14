//! Rules as classic BPF, the machine that tcpdump compiles for. Loading it takes no more privilege
//! than shaping does, and unlike u32 it has no tables whose ids could run out.
//!
//! These programs must read a packet as `p4/include/parser.p4` does.

use std::ops::RangeInclusive;

use nix::libc::{
    BPF_ABS, BPF_ALU, BPF_AND, BPF_B, BPF_H, BPF_IMM, BPF_IND, BPF_JA, BPF_JEQ, BPF_JGE, BPF_JGT,
    BPF_JMP, BPF_JSET, BPF_LD, BPF_LDX, BPF_MEM, BPF_MSH, BPF_RET, BPF_ST, BPF_W, SKF_AD_OFF,
    SKF_AD_RXHASH,
};
use tidemark_model::{PortMatch, Prefix, Rule};

use crate::frame::{ETHER_TYPE, IP, ipv4, ipv6};

const TCP: u32 = 6;
const UDP: u32 = 17;
const ICMPV6: u32 = 58;
/// The types of ICMPv6 that do for IPv6 what ARP does.
const NEIGHBOR_DISCOVERY: RangeInclusive<u32> = 135..=136;

/// The cells of scratch memory that hold the protocol, and the two ports as one word.
const PROTOCOL: u32 = 0;
const PORTS: u32 = 1;

/// A program that returns `verdict` for the packets that meet one of `rules`, and otherwise 0.
/// `remembered` says that later fragments come with their datagram's ports as their hash.
pub fn matching(rules: &[Rule], verdict: u32, remembered: bool) -> Vec<u8> {
    assemble(rules.iter().map(tests_of), verdict, remembered)
}

/// The same for the packets that belong to no flow, whatever its filter.
pub fn exempt(verdict: u32, remembered: bool) -> Vec<u8> {
    let ours = u32::from(PortMatch::RM_PORT)..=PortMatch::DATA_PORT.into();
    let ours = vec![
        Test::equal(BPF_H | BPF_ABS, ETHER_TYPE, ipv4::ETHER_TYPE),
        Test::equal(BPF_MEM, PROTOCOL, UDP),
        Test { mask: 0xffff, ..Test::within(BPF_MEM, PORTS, ours) },
    ];
    let discovery = vec![
        Test::equal(BPF_H | BPF_ABS, ETHER_TYPE, ipv6::ETHER_TYPE),
        Test::equal(BPF_B | BPF_ABS, ipv6::NEXT_HEADER, ICMPV6),
        Test::within(BPF_B | BPF_ABS, ipv6::PAYLOAD, NEIGHBOR_DISCOVERY),
    ];
    assemble([ours, discovery].into_iter(), verdict, remembered)
}

/// Something is loaded and masked, and must then be one of `values`.
struct Test {
    load: u32,
    from: u32,
    mask: u32,
    values: RangeInclusive<u32>,
}

impl Test {
    fn within(load: u32, from: u32, values: RangeInclusive<u32>) -> Self {
        Self { load, from, mask: u32::MAX, values }
    }

    fn equal(load: u32, from: u32, value: u32) -> Self {
        Self::within(load, from, value..=value)
    }
}

fn tests_of(rule: &Rule) -> Vec<Test> {
    let (ether_type, source, words) = if rule.is_ipv4() {
        (ipv4::ETHER_TYPE, ipv4::SOURCE, 1)
    } else {
        (ipv6::ETHER_TYPE, ipv6::SOURCE, 4)
    };
    let mut tests = vec![Test::equal(BPF_H | BPF_ABS, ETHER_TYPE, ether_type)];
    for (ports, shift) in [(&rule.destination_ports, 0), (&rule.source_ports, 16)] {
        if *ports != Rule::ALL_PORTS {
            let values = u32::from(*ports.start()) << shift..=u32::from(*ports.end()) << shift;
            tests.push(Test { mask: 0xffff << shift, ..Test::within(BPF_MEM, PORTS, values) });
        }
    }
    tests.extend(rule.protocol.map(|number| Test::equal(BPF_MEM, PROTOCOL, number.into())));
    tests.extend(address_tests(rule.destination, source + 4 * words, words));
    tests.extend(address_tests(rule.source, source, words));
    tests
}

fn address_tests(prefix: Prefix, at: u32, words: u32) -> impl Iterator<Item = Test> {
    (0..u32::from(prefix.length()).div_ceil(32)).map(move |word| {
        let [low, high] = prefix.bounds().map(|bits| (bits >> (32 * (words - 1 - word))) as u32);
        Test::within(BPF_W | BPF_ABS, at + 4 * word, low..=high)
    })
}

fn assemble(rules: impl Iterator<Item = Vec<Test>>, verdict: u32, remembered: bool) -> Vec<u8> {
    let mut code = Code::default();
    find_protocol_and_ports(&mut code, remembered);
    for tests in rules {
        let mut failures = Vec::new();
        for Test { load, from, mask, values } in tests {
            code.push(BPF_LD | load, from);
            if mask != u32::MAX {
                code.push(BPF_ALU | BPF_AND, mask);
            }
            let (low, high) = values.into_inner();
            if low == high {
                failures.push(code.jump(BPF_JEQ, low, false));
            } else {
                failures.extend([code.jump(BPF_JGE, low, false), code.jump(BPF_JGT, high, true)]);
            }
        }
        code.push(BPF_RET, verdict);
        code.land(failures);
    }
    code.push(BPF_RET, 0);
    code.bytes()
}

/// Fills the scratch memory. A frame that is not IP fails each rule's first test, whatever this
/// finds in it.
fn find_protocol_and_ports(code: &mut Code, remembered: bool) {
    code.push(BPF_LD | BPF_H | BPF_ABS, ETHER_TYPE);
    let is_ipv6 = code.jump(BPF_JEQ, ipv6::ETHER_TYPE, true);
    // X is the length of the IP headers.
    code.push(BPF_LDX | BPF_B | BPF_MSH, IP);
    code.push(BPF_LD | BPF_B | BPF_ABS, ipv4::PROTOCOL);
    code.push(BPF_ST, PROTOCOL);
    code.push(BPF_LD | BPF_H | BPF_ABS, ipv4::FRAGMENT);
    let later_ipv4 = code.jump(BPF_JSET, ipv4::OFFSET_BITS, true);
    let first_ipv4 = code.jump(BPF_JA, 0, true);

    code.land([is_ipv6]);
    code.push(BPF_LDX | BPF_IMM, ipv6::PAYLOAD - IP);
    code.push(BPF_LD | BPF_B | BPF_ABS, ipv6::NEXT_HEADER);
    code.push(BPF_ST, PROTOCOL);
    let whole_ipv6 = code.jump(BPF_JEQ, ipv6::FRAGMENT_HEADER, false);
    code.push(BPF_LDX | BPF_IMM, ipv6::FRAGMENT_PAYLOAD - IP);
    code.push(BPF_LD | BPF_B | BPF_ABS, ipv6::PAYLOAD);
    code.push(BPF_ST, PROTOCOL);
    code.push(BPF_LD | BPF_H | BPF_ABS, ipv6::FRAGMENT);
    let later_ipv6 = code.jump(BPF_JSET, ipv6::OFFSET_BITS, true);

    // Only rules for TCP and UDP look at the ports, and other packets may end before them.
    code.land([first_ipv4, whole_ipv6]);
    code.push(BPF_LD | BPF_MEM, PROTOCOL);
    let is_tcp = code.jump(BPF_JEQ, TCP, true);
    let is_other = code.jump(BPF_JEQ, UDP, false);
    code.land([is_tcp]);
    code.push(BPF_LD | BPF_W | BPF_IND, IP);
    let found = code.jump(BPF_JA, 0, true);

    code.land([later_ipv4, later_ipv6]);
    if remembered {
        code.push(BPF_LD | BPF_W | BPF_ABS, (SKF_AD_OFF + SKF_AD_RXHASH) as u32);
    } else {
        code.push(BPF_LD | BPF_IMM, 0);
    }
    code.land([is_other, found]);
    code.push(BPF_ST, PORTS);
}

/// `struct sock_filter`.
struct Instruction {
    code: u32,
    /// How many instructions to skip if the comparison is false, and if it is true.
    skip: [u8; 2],
    operand: u32,
}

/// A jump that has yet to land, and the outcome on which it is taken.
#[must_use]
struct Jump(usize, bool);

#[derive(Default)]
struct Code(Vec<Instruction>);

impl Code {
    fn push(&mut self, code: u32, operand: u32) {
        self.0.push(Instruction { code, skip: [0; 2], operand });
    }

    fn jump(&mut self, comparison: u32, operand: u32, on: bool) -> Jump {
        self.push(BPF_JMP | comparison, operand);
        Jump(self.0.len() - 1, on)
    }

    /// Makes `jumps` lead to the next instruction.
    fn land(&mut self, jumps: impl IntoIterator<Item = Jump>) {
        for Jump(from, on) in jumps {
            let distance = u8::try_from(self.0.len() - from - 1).expect("no rule is that long");
            match &mut self.0[from] {
                jump if jump.code == BPF_JMP | BPF_JA => jump.operand = distance.into(),
                jump => jump.skip[usize::from(on)] = distance,
            }
        }
    }

    fn bytes(&self) -> Vec<u8> {
        let bytes = |&Instruction { code, skip: [if_false, if_true], operand }: &Instruction| {
            [&(code as u16).to_ne_bytes()[..], &[if_true, if_false], &operand.to_ne_bytes()]
                .concat()
        };
        self.0.iter().flat_map(bytes).collect()
    }
}
