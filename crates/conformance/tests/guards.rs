//! What the compiled `gmm` program lets a host do, and what not.

use std::net::Ipv4Addr;
use std::time::Duration;

use tidemark_model::{Level, Rate, Weight};
use tidemark_protocols::frame::Datagram;
use tidemark_protocols::wire::{DATA_PORT, DataHeader, Flags, FlowId, RM_PORT, Rm};
use tidemark_switch::{CPU_PORT, Device};

const SOURCE: u16 = 1;
const TRUNK: u16 = 2;
const STRANGER: u16 = 3;
const FLOW: FlowId = FlowId(8192 + 5);
const MIN: Rate = Rate::from_bps(1_000_000);

/// The first switch of a flow with a weight of 2, a minimum of 1 Mbit/s and a peak of 9.
fn switch(phi: u64) -> Device {
    let mut device = Device::new(&tidemark_p4::bundled("gmm").unwrap()).unwrap();
    let params = [
        ("in_port", SOURCE.into()),
        ("out_port", TRUNK.into()),
        ("index", 0),
        ("hops", 1),
        ("background", 0),
        ("base", 0),
        ("min", MIN.bps().into()),
        ("peak", 9_000_000),
        ("weight", 2_000_000),
        ("slot", 5),
        ("lent", 0),
        ("cell", 0),
    ];
    device.insert("flows", &[FLOW.0.into()], "admitted", &params).unwrap();
    device.insert("trunks", &[TRUNK.into()], "is_trunk", &[]).unwrap();
    device.set_clone_session(1, &[CPU_PORT]);
    send(&mut device, CPU_PORT, &set_phi(phi));
    device
}

fn probe() -> Vec<u8> {
    [&[2; 12][..], &[0x88, 0xb5], &[0; 46]].concat()
}

/// The packet-out that sets the trunk's φ.
fn set_phi(bps: u64) -> Vec<u8> {
    let level = Level::dividing(Rate::from_bps(bps), Weight::ONE.millionths());
    [&[17][..], &TRUNK.to_be_bytes(), &[0; 4], &level.bits().to_be_bytes(), &[0; 16], &probe()]
        .concat()
}

fn frame(port: u16, payload: &[u8]) -> Vec<u8> {
    Datagram { from: Ipv4Addr::new(10, 0, 0, 1), to: Ipv4Addr::new(10, 0, 0, 2), port, payload }
        .emit()
}

/// An RM packet that claims no rate, a huge minimum and no peak.
fn lie(flags: Flags) -> Vec<u8> {
    frame(
        RM_PORT,
        &Rm { protocol: 1, flags, flow: FLOW, mr: Rate::MAX, er: Rate::MAX, ..Rm::default() }
            .emit(b"f"),
    )
}

fn send(device: &mut Device, port: u16, frame: &[u8]) -> Vec<(u16, Vec<u8>)> {
    device.process(port, frame, Duration::ZERO)
}

fn passed_on(device: &mut Device, port: u16, frame: &[u8]) -> Rm {
    let (_, frame) =
        send(device, port, frame).into_iter().find(|(port, _)| *port != CPU_PORT).unwrap();
    Rm::parse(Datagram::parse(&frame).unwrap().payload).unwrap().0
}

fn round_trip(device: &mut Device) -> Rm {
    send(device, SOURCE, &lie(Flags::NONE));
    passed_on(device, TRUNK, &lie(Flags::BACKWARD))
}

#[test]
fn er_follows_the_admitted_weight_minimum_and_peak() {
    for (phi, er) in [(2_000_000, 4_000_000), (100, 1_000_000), (8_000_000, 9_000_000)] {
        assert_eq!(round_trip(&mut switch(phi)).er.bps(), er);
    }
}

#[test]
fn a_flow_that_the_link_does_not_count_gets_only_its_minimum() {
    assert_eq!(passed_on(&mut switch(2_000_000), TRUNK, &lie(Flags::BACKWARD)).er, MIN);
}

#[test]
fn the_first_switch_writes_the_grant_over_a_sources_cr() {
    let mut device = switch(2_000_000);
    assert_eq!(passed_on(&mut device, SOURCE, &lie(Flags::NONE)).cr, MIN);
    send(&mut device, TRUNK, &lie(Flags::BACKWARD));
    assert_eq!(passed_on(&mut device, SOURCE, &lie(Flags::NONE)).cr.bps(), 4_000_000);
}

#[test]
fn a_flows_packets_count_only_from_its_own_port() {
    let mut device = switch(2_000_000);
    let data = frame(DATA_PORT, &DataHeader { flow: FLOW }.emit());
    for (own_port, frame) in
        [(SOURCE, lie(Flags::NONE)), (TRUNK, lie(Flags::BACKWARD)), (SOURCE, data)]
    {
        for port in [SOURCE, TRUNK, STRANGER] {
            assert_eq!(send(&mut device, port, &frame).is_empty(), port != own_port);
        }
    }
}

#[test]
fn a_host_can_forge_neither_a_command_nor_a_probe() {
    let mut device = switch(2_000_000);
    assert!(send(&mut device, SOURCE, &set_phi(4_000_000)).is_empty());
    assert_eq!(round_trip(&mut device).er.bps(), 4_000_000);
    assert!(send(&mut device, SOURCE, &probe()).is_empty());
    assert_eq!(send(&mut device, TRUNK, &probe())[0].0, CPU_PORT);
}

#[test]
fn an_rm_packet_cannot_carry_bulk_data() {
    let payload = Rm { protocol: 1, flow: FLOW, ..Rm::default() }.emit(&[0; 1000]);
    assert!(send(&mut switch(2_000_000), SOURCE, &frame(RM_PORT, &payload)).is_empty());
}
