//! IPv4 packets from pcap and pcapng files, whoever wrote them.

use std::io::{self, ErrorKind, Read};
use std::net::Ipv4Addr;
use std::path::Path;
use std::time::Duration;

use etherparse::{EtherType, LaxNetSlice, LaxSlicedPacket};
use pcap_file::DataLink;
use pcap_file::pcap::{PcapReadError, PcapReader, PcapTsResolution};
use pcap_file::pcapng::{Block, PcapNgReadError, PcapNgReader};

use super::files::{self, CaptureError, Content};

/// Where in a file a packet was seen. `-i any` sees one packet at several taps.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Tap {
    /// The file's own number for the interface.
    interface: u32,
    /// The kernel's.
    device: u32,
    outgoing: bool,
}

pub struct Packet<'a> {
    pub time: Duration,
    pub tap: Tap,
    /// The length of the Ethernet frame on the wire.
    pub len: u32,
    pub ttl: u8,
    pub hosts: [Ipv4Addr; 2],
    pub udp: Option<Udp<'a>>,
}

pub struct Udp<'a> {
    pub port: u16,
    pub payload: &'a [u8],
    /// The capture kept only the start of the payload.
    pub is_cut: bool,
}

struct Record<'a> {
    link: DataLink,
    interface: u32,
    time: Duration,
    original_len: u32,
    data: &'a [u8],
}

/// Why a file was not read to its end.
enum Stop {
    CutOff,
    Damaged(String),
}

impl From<io::Error> for Stop {
    fn from(error: io::Error) -> Self {
        match error.kind() {
            ErrorKind::UnexpectedEof => Self::CutOff,
            _ => Self::Damaged(error.to_string()),
        }
    }
}

impl From<PcapReadError> for Stop {
    fn from(error: PcapReadError) -> Self {
        match error {
            PcapReadError::Io(error) => error.into(),
            other => Self::Damaged(other.to_string()),
        }
    }
}

impl From<PcapNgReadError> for Stop {
    fn from(error: PcapNgReadError) -> Self {
        match error {
            PcapNgReadError::Io(error) => error.into(),
            other => Self::Damaged(other.to_string()),
        }
    }
}

/// Room for the largest record that tcpdump writes, many times over.
const BUFFER: usize = 1 << 20;

/// Gives each IPv4 packet of a file to `each`. Returns a warning if the file stops making sense
/// before its end.
pub fn read(path: &Path, mut each: impl FnMut(&Packet)) -> Result<Option<String>, CaptureError> {
    let fault = |why: &dyn ToString| CaptureError::new(path, why.to_string());
    let (content, input) = files::open(path).map_err(|error| fault(&error))?;

    let (mut records, mut unknown, mut unknown_link) = (0u64, 0u64, None);
    let mut take = |record: Record| {
        records += 1;
        match decode(&record) {
            Ok(packet) => packet.iter().for_each(&mut each),
            Err(link) => (unknown, unknown_link) = (unknown + 1, Some(link)),
        }
    };
    let outcome = match content {
        Content::PcapNg => read_pcapng(input, &mut take),
        Content::Pcap => read_pcap(input, &mut take),
        Content::Empty => Err(Stop::CutOff),
        Content::Packed(program) => return Err(fault(&files::unpack(program))),
        Content::Other => return Err(fault(&"this is not a pcap or pcapng file")),
    };
    if let Some(link) = unknown_link.filter(|_| unknown == records) {
        let number = u32::from(link);
        return Err(fault(&format!(
            "its link type is {link:?} ({number}); capture on Ethernet or with -i any"
        )));
    }
    let path = path.display();
    Ok(outcome.err().map(|stop| match stop {
        Stop::CutOff => format!("{path} is cut off after {records} packets"),
        Stop::Damaged(why) => format!("{path} is damaged after {records} packets: {why}"),
    }))
}

fn read_pcap(input: impl Read, take: &mut dyn FnMut(Record)) -> Result<(), Stop> {
    let mut reader = PcapReader::with_capacity(input, BUFFER)?;
    let header = reader.header();
    let tick = if header.ts_resolution == PcapTsResolution::MicroSecond { 1000 } else { 1 };
    // Raw records, because some writers keep more of a packet than their own snap length.
    while let Some(packet) = reader.next_raw_packet().transpose()? {
        let nanos = u64::from(packet.ts_frac) * tick;
        if nanos > 1_000_000_000 || packet.incl_len > packet.orig_len {
            return Err(Stop::Damaged("a record has an impossible time or length".into()));
        }
        take(Record {
            link: header.datalink,
            interface: 0,
            time: Duration::new(packet.ts_sec.into(), nanos as u32),
            original_len: packet.orig_len,
            data: &packet.data,
        });
    }
    Ok(())
}

fn read_pcapng(input: impl Read, take: &mut dyn FnMut(Record)) -> Result<(), Stop> {
    let mut reader = PcapNgReader::with_capacity(input, BUFFER)?;
    while let Some((block, state)) = reader.next_block().transpose()? {
        if let Block::EnhancedPacket(packet) = block
            && let Some(interface) = state.interfaces().get(packet.interface_id as usize)
        {
            take(Record {
                link: interface.linktype,
                interface: packet.interface_id,
                time: packet.timestamp,
                original_len: packet.original_len,
                data: &packet.data,
            });
        }
    }
    Ok(())
}

/// `None` for a packet that is not IPv4, and an error for a link type that we cannot read.
fn decode<'a>(record: &Record<'a>) -> Result<Option<Packet<'a>>, DataLink> {
    const ETHERNET_LEN: u32 = 14;
    const PACKET_OUTGOING: u32 = 4;
    let number = |at: usize, len: usize| {
        record.data.iter().skip(at).take(len).fold(0, |sum, &byte| sum << 8 | u32::from(byte))
    };
    let (header_len, ether_type, device, direction) = match record.link {
        DataLink::ETHERNET => (ETHERNET_LEN, number(12, 2), 0, 0),
        DataLink::LINUX_SLL => (16, number(14, 2), 0, number(0, 2)),
        DataLink::LINUX_SLL2 => (20, number(0, 2), number(4, 4), number(10, 1)),
        DataLink::RAW | DataLink::IPV4 => (0, EtherType::IPV4.0.into(), 0, 0),
        other => return Err(other),
    };
    let rest = record.data.get(header_len as usize..).unwrap_or_default();
    let sliced = LaxSlicedPacket::from_ether_type(EtherType(ether_type as u16), rest);
    let Some(LaxNetSlice::Ipv4(ip)) = sliced.net else { return Ok(None) };
    let udp = match sliced.transport {
        Some(etherparse::TransportSlice::Udp(udp)) => Some(Udp {
            port: udp.destination_port(),
            payload: udp.payload(),
            is_cut: udp.slice().len() < udp.length().into(),
        }),
        _ => None,
    };
    Ok(Some(Packet {
        time: record.time,
        tap: Tap { interface: record.interface, device, outgoing: direction == PACKET_OUTGOING },
        len: record.original_len.saturating_sub(header_len).saturating_add(ETHERNET_LEN),
        ttl: ip.header().ttl(),
        hosts: [ip.header().source_addr(), ip.header().destination_addr()],
        udp,
    }))
}
