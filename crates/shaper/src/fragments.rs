//! Only a datagram's first fragment has its ports. This eBPF program remembers them, as switches do,
//! and hands them to the filters after it as the hash of each fragment.

use std::io;
use std::os::fd::AsRawFd;

use tidemark_ebpf::asm::{Alu, Asm, At, Helper, If, Label, R0, R1, R2, R3, R4, R6, R7, R8, STACK};
use tidemark_ebpf::{Map, MapKind, Program};

use crate::frame::{ETHER_TYPE, IP, ipv4, ipv6};

/// A host sends a datagram's fragments together, so few are ever needed at once.
const DATAGRAMS: usize = 4096;

/// On the stack: what names the datagram, which is the map's key, and room for a field or a value.
const KEY: At = At { base: STACK, offset: 0usize.wrapping_sub(48), bytes: 40 };
const ADDRESSES: At = KEY.part(0, 32);
const ID: At = KEY.part(32, 4);
const PROTOCOL: At = KEY.part(36, 1);
const FIELD: At = KEY.part(40, 4);

pub fn load() -> io::Result<Program> {
    let ports = Map::new(MapKind::Cache, "datagram_ports", KEY.bytes as usize, 4, DATAGRAMS)?;
    let mut asm = Asm::default();
    let done = asm.label();
    asm.copy(R6, R1);
    read_headers(&mut asm, done);
    find_ports(&mut asm, done);
    asm.copy(R1, R6);
    asm.call(Helper::SetHash);
    asm.place(done);
    // To the kernel this says that the packet is for another filter.
    asm.exit(0);
    Program::load("tidemark_ports", &[asm], |()| ports.as_raw_fd())
}

/// Fills the key, and leaves the fragment's offset in R7 and the start of its payload in R8. Jumps to
/// `done` unless the packet is a fragment.
fn read_headers(asm: &mut Asm<()>, done: Label) {
    (0..KEY.bytes as usize / 8).for_each(|word| asm.store(KEY.nth(word), 0));
    read_number(asm, ETHER_TYPE, 2, done);
    let (is_ipv6, read_all) = (asm.skip_if(R0, If::Equal, ipv6::ETHER_TYPE as i32), asm.label());
    asm.jump_if(R0, If::Unequal, ipv4::ETHER_TYPE as i32, done);
    read_number(asm, ipv4::FRAGMENT, 2, done);
    asm.alu(Alu::And, R0, (ipv4::OFFSET_BITS | ipv4::MORE_FRAGMENTS) as i32);
    asm.jump_if(R0, If::Equal, 0, done);
    asm.copy(R7, R0);
    asm.alu(Alu::And, R7, ipv4::OFFSET_BITS as i32);
    read(asm, ipv4::SOURCE, ADDRESSES.part(0, 8), done);
    read(asm, ipv4::ID, ID.part(0, 2), done);
    read(asm, ipv4::PROTOCOL, PROTOCOL, done);
    read_number(asm, IP, 1, done);
    asm.copy(R8, R0);
    asm.alu(Alu::And, R8, 0x0f);
    asm.alu(Alu::Mul, R8, 4);
    asm.alu(Alu::Add, R8, IP as i32);
    asm.jump(read_all);

    asm.place(is_ipv6);
    read_number(asm, ipv6::NEXT_HEADER, 1, done);
    asm.jump_if(R0, If::Unequal, ipv6::FRAGMENT_HEADER as i32, done);
    read_number(asm, ipv6::FRAGMENT, 2, done);
    asm.copy(R7, R0);
    asm.alu(Alu::And, R7, ipv6::OFFSET_BITS as i32);
    read(asm, ipv6::SOURCE, ADDRESSES, done);
    read(asm, ipv6::ID, ID, done);
    read(asm, ipv6::PAYLOAD, PROTOCOL, done);
    asm.copy(R8, ipv6::FRAGMENT_PAYLOAD as i32);
    asm.place(read_all);
}

/// Leaves the datagram's ports in R2, or 0 if its first fragment has not been seen.
fn find_ports(asm: &mut Asm<()>, done: Label) {
    let (is_later, found) = (asm.skip_if(R7, If::Unequal, 0), asm.label());
    asm.copy(R2, R8);
    read_from_r2(asm, FIELD, done);
    asm.map(R1, ());
    asm.address(R2, KEY);
    asm.address(R3, FIELD);
    asm.copy(R4, 0);
    asm.call(Helper::MapUpdate);
    asm.load(R2, FIELD);
    asm.jump(found);

    asm.place(is_later);
    asm.map(R1, ());
    asm.address(R2, KEY);
    asm.call(Helper::MapLookup);
    asm.copy(R2, 0);
    asm.jump_if(R0, If::Equal, 0, found);
    asm.load(R2, At { base: R0, offset: 0, bytes: 4 });
    asm.place(found);
    asm.swap(R2, 4);
}

/// Reads a field of the frame into R0.
fn read_number(asm: &mut Asm<()>, offset: u32, bytes: u32, too_short: Label) {
    read(asm, offset, FIELD.part(0, bytes), too_short);
    asm.load(R0, FIELD.part(0, bytes));
    asm.swap(R0, bytes);
}

fn read(asm: &mut Asm<()>, offset: u32, to: At, too_short: Label) {
    asm.copy(R2, offset as i32);
    read_from_r2(asm, to, too_short);
}

fn read_from_r2(asm: &mut Asm<()>, to: At, too_short: Label) {
    asm.copy(R1, R6);
    asm.address(R3, to);
    asm.copy(R4, to.bytes as i32);
    asm.call(Helper::LoadBytes);
    asm.jump_if(R0, If::Unequal, 0, too_short);
}
