//! The kernel's traffic control on one interface. The structs are those of `linux/pkt_sched.h` and
//! `linux/pkt_cls.h`; no netlink crate has HTB's or TBF's.
//!
//! ```text
//! htb 7470: ─┬─ whatever no filter matches, sent at once
//!            └─ bpf filter with handle N ── class 7470:N ── tbf N:
//! ```

use std::io;
use std::os::fd::{AsRawFd, BorrowedFd};
use std::time::Duration;

use netlink_packet_core::{NLM_F_CREATE, NLM_F_DUMP, NLM_F_ECHO, NLM_F_EXCL};
use nix::libc::{
    ETH_HLEN, ETH_P_ALL, IFLA_MTU, RTM_DELQDISC, RTM_DELTCLASS, RTM_DELTFILTER, RTM_GETLINK,
    RTM_GETQDISC, RTM_GETTCLASS, RTM_NEWQDISC, RTM_NEWTCLASS, RTM_NEWTFILTER, TCA_KIND,
    TCA_OPTIONS, TCA_STATS2,
};
use tidemark_model::Rate;

use crate::netlink::{Netlink, attribute, find, word, words};

/// The handle by which we know our own queueing discipline.
const OURS: u32 = 0x7470 << 16;
pub const ROOT: u32 = u32::MAX;

/// What a class may send at once after a pause, or to make up for a late timer.
const BURST: Duration = Duration::from_millis(10);
/// Long enough to keep the link busy when TCP backs off, and short enough to follow a new rate.
const QUEUE: Duration = Duration::from_millis(50);
const MIN_QUEUE_FRAMES: u32 = 8;
/// TCP hands down up to 64 KB as one packet. One that would take longer than this is cut into frames.
const LONGEST_PACKET: Duration = Duration::from_millis(1);
/// Unmatched packets that may wait for the device; as Linux's usual queue.
const DIRECT_QUEUE_PACKETS: u32 = 1000;

pub const TCMSG_BYTES: usize = 20;
const IFINFOMSG_BYTES: usize = 16;
const NANOS_PER_TICK: u128 = 64;
const HTB_VERSION: u32 = 3;
const TCA_HTB_PARMS: u16 = 1;
const TCA_HTB_INIT: u16 = 2;
const TCA_HTB_DIRECT_QLEN: u16 = 5;
const TCA_HTB_RATE64: u16 = 6;
const TCA_HTB_CEIL64: u16 = 7;
const TCA_TBF_PARMS: u16 = 1;
const TCA_TBF_RATE64: u16 = 4;
const TCA_TBF_BURST: u16 = 6;
const TCA_BPF_OPS_LEN: u16 = 4;
const TCA_BPF_OPS: u16 = 5;
const TCA_BPF_FD: u16 = 6;
const TCA_STATS_BASIC: u16 = 1;
const TCA_STATS_QUEUE: u16 = 3;
const TC_LINKLAYER_ETHERNET: u8 = 1;

/// What a flow has done since it was added. Bytes are those of Ethernet frames.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Usage {
    pub sent_bytes: u64,
    pub sent_packets: u64,
    /// What is waiting now.
    pub backlog_bytes: u64,
    /// Packets that found the queue full.
    pub dropped_packets: u64,
}

/// A filter's place. The kernel tries the lowest priority first.
#[derive(Clone, Copy)]
pub struct Place {
    pub priority: u16,
    pub handle: u16,
}

/// What a filter returns to send a packet to `class`. Class 0 is not shaped.
pub fn verdict(class: u16) -> u32 {
    OURS | u32::from(class)
}

/// What stands at an interface's root.
pub enum Root {
    /// The kernel's own choice, which comes back when ours is removed.
    Default,
    Ours,
    /// Someone else's, of this kind.
    Foreign(String),
}

#[derive(Clone, Copy)]
pub struct HtbClass {
    /// What it may send by itself, and what with its parent's help.
    pub rate: Rate,
    pub ceiling: Rate,
    /// How much of either it may send at once.
    pub burst: Duration,
    /// The lowest is helped first.
    pub priority: u32,
}

pub struct Tc {
    pub netlink: Netlink,
    interface: u32,
    /// The bytes of the longest frame.
    pub frame: u32,
}

impl Tc {
    pub fn open(interface: u32) -> io::Result<Self> {
        let mut netlink = Netlink::open()?;
        let links = netlink.request(RTM_GETLINK, 0, words(&[0, interface, 0, 0]))?;
        let mtu =
            links.first().and_then(|link| word(find(link.get(IFINFOMSG_BYTES..)?, IFLA_MTU)?, 0));
        Ok(Self { netlink, interface, frame: mtu.ok_or_else(malformed)? + ETH_HLEN as u32 })
    }

    pub fn root(&mut self) -> io::Result<Root> {
        Ok(match self.root_qdisc()? {
            None => Root::Default,
            Some((OURS, kind)) if kind == "htb" => Root::Ours,
            Some((_, kind)) => Root::Foreign(kind),
        })
    }

    /// Its handle and kind, unless it is the kernel's own choice.
    pub fn root_qdisc(&mut self) -> io::Result<Option<(u32, String)>> {
        let all = self.netlink.request(RTM_GETQDISC, NLM_F_DUMP, self.header(0, 0, 0))?;
        let is_root =
            |it: &&Vec<u8>| word(it, 1) == Some(self.interface) && word(it, 3) == Some(ROOT);
        let Some(root) = all.iter().find(is_root) else { return Ok(None) };
        let kind =
            root.get(TCMSG_BYTES..).and_then(|it| find(it, TCA_KIND)).ok_or_else(malformed)?;
        let kind = String::from_utf8_lossy(kind).trim_end_matches('\0').into();
        Ok(word(root, 2).filter(|&handle| handle != 0).map(|handle| (handle, kind)))
    }

    pub fn add_root(&mut self) -> io::Result<()> {
        // There is no default class, so what matches no filter is not shaped.
        self.add_htb(OURS, ROOT, 0)
    }

    pub fn add_htb(&mut self, handle: u32, parent: u32, default_class: u32) -> io::Result<()> {
        let options = [
            attribute(TCA_HTB_INIT, &words(&[HTB_VERSION, 10, default_class, 0, 0])),
            attribute(TCA_HTB_DIRECT_QLEN, &words(&[DIRECT_QUEUE_PACKETS])),
        ];
        self.make(RTM_NEWQDISC, NLM_F_EXCL, self.header(handle, parent, 0), "htb", &options)
    }

    /// The kernel refuses if the root is no longer ours.
    pub fn remove_root(&mut self) -> io::Result<()> {
        self.netlink.request(RTM_DELQDISC, 0, self.header(OURS, ROOT, 0)).map(drop)
    }

    /// Makes a class with its queue, or changes both in place.
    pub fn set_class(&mut self, class: u16, rate: Rate) -> io::Result<()> {
        let id = OURS | u32::from(class);
        self.set_htb_class(id, OURS, HtbClass { rate, ceiling: rate, burst: BURST, priority: 0 })?;
        self.set_queue(id, rate, bytes_in(QUEUE, rate).max(MIN_QUEUE_FRAMES * self.frame))
    }

    pub fn set_htb_class(&mut self, id: u32, parent: u32, class: HtbClass) -> io::Result<()> {
        let [rate, ceiling] = [class.rate, class.ceiling].map(bytes_per_second);
        let ticks = [class.rate, class.ceiling].map(|rate| {
            let burst = u128::from(bytes_in(class.burst, rate).max(self.frame));
            saturated(burst * 1_000_000_000 / u128::from(bytes_per_second(rate)) / NANOS_PER_TICK)
        });
        let rest = words(&[ticks[0], ticks[1], self.frame, 0, class.priority]);
        let options = [
            attribute(TCA_HTB_PARMS, &[rate_spec(rate), rate_spec(ceiling), rest].concat()),
            attribute(TCA_HTB_RATE64, &rate.to_ne_bytes()),
            attribute(TCA_HTB_CEIL64, &ceiling.to_ne_bytes()),
        ];
        self.make(RTM_NEWTCLASS, 0, self.header(id, parent, 0), "htb", &options)
    }

    /// Gives a class that is served at `rate` a queue of `limit` bytes.
    pub fn set_queue(&mut self, id: u32, rate: Rate, limit: u32) -> io::Result<()> {
        // This TBF is too fast ever to hold a packet back. It is a queue with a limit in bytes that,
        // unlike bfifo, cuts up long packets, which the first switch's meter would take for bursts.
        let unlimited = 1u64 << 50;
        let options = [
            attribute(
                TCA_TBF_PARMS,
                &[rate_spec(unlimited), rate_spec(0), words(&[limit, 0, 0])].concat(),
            ),
            attribute(TCA_TBF_RATE64, &unlimited.to_ne_bytes()),
            attribute(TCA_TBF_BURST, &words(&[bytes_in(LONGEST_PACKET, rate).max(self.frame)])),
        ];
        self.make(RTM_NEWQDISC, 0, self.header(id << 16, id, 0), "tbf", &options)
    }

    pub fn remove_class(&mut self, class: u16) -> io::Result<()> {
        self.netlink.request(RTM_DELTCLASS, 0, self.header(OURS | u32::from(class), 0, 0)).map(drop)
    }

    /// Adds a filter in classic BPF.
    pub fn add_filter(&mut self, place: Place, program: &[u8]) -> io::Result<()> {
        let length = (program.len() / 8) as u16;
        let options =
            [attribute(TCA_BPF_OPS_LEN, &length.to_ne_bytes()), attribute(TCA_BPF_OPS, program)];
        self.make(RTM_NEWTFILTER, 0, self.filter_header(place), "bpf", &options)
    }

    /// Adds a filter in eBPF.
    pub fn add_program(&mut self, place: Place, program: BorrowedFd) -> io::Result<()> {
        let options = [attribute(TCA_BPF_FD, &program.as_raw_fd().to_ne_bytes())];
        self.make(RTM_NEWTFILTER, 0, self.filter_header(place), "bpf", &options)
    }

    pub fn remove_filter(&mut self, place: Place) -> io::Result<()> {
        self.netlink.request(RTM_DELTFILTER, 0, self.filter_header(place)).map(drop)
    }

    pub fn usage(&mut self, class: u16) -> io::Result<Usage> {
        self.usage_of(OURS | u32::from(class))
    }

    pub fn usage_of(&mut self, id: u32) -> io::Result<Usage> {
        let header = self.header(id, 0, 0);
        let answers = self.netlink.request(RTM_GETTCLASS, NLM_F_ECHO, header)?;
        answers.first().and_then(|class| usage_in(class)).ok_or_else(malformed)
    }

    /// The usage of every class, in one request.
    pub fn usages(&mut self) -> io::Result<Vec<(u16, Usage)>> {
        let classes = self.netlink.request(RTM_GETTCLASS, NLM_F_DUMP, self.header(OURS, 0, 0))?;
        Ok(classes.iter().filter_map(|it| Some((word(it, 2)? as u16, usage_in(it)?))).collect())
    }

    /// `struct tcmsg`.
    pub fn header(&self, handle: u32, parent: u32, info: u32) -> Vec<u8> {
        words(&[0, self.interface, handle, parent, info])
    }

    fn filter_header(&self, Place { priority, handle }: Place) -> Vec<u8> {
        let protocol = (ETH_P_ALL as u16).to_be();
        self.header(handle.into(), OURS, u32::from(priority) << 16 | u32::from(protocol))
    }

    fn make(
        &mut self,
        request: u16,
        flags: u16,
        header: Vec<u8>,
        kind: &str,
        options: &[Vec<u8>],
    ) -> io::Result<()> {
        let kind = attribute(TCA_KIND, format!("{kind}\0").as_bytes());
        let body = [header, kind, attribute(TCA_OPTIONS, &options.concat())].concat();
        self.netlink.request(request, NLM_F_CREATE | flags, body).map(drop)
    }
}

/// HTB has no rate of zero.
fn bytes_per_second(rate: Rate) -> u64 {
    (rate.bps() / 8).max(1)
}

pub fn bytes_in(time: Duration, rate: Rate) -> u32 {
    saturated(u128::from(bytes_per_second(rate)) * time.as_nanos() / 1_000_000_000)
}

fn usage_in(class: &[u8]) -> Option<Usage> {
    let statistics = find(class.get(TCMSG_BYTES..)?, TCA_STATS2)?;
    let queue = find(statistics, TCA_STATS_QUEUE)?;
    Some(Usage {
        sent_bytes: u64::from_ne_bytes(*find(statistics, TCA_STATS_BASIC)?.first_chunk()?),
        sent_packets: word(find(statistics, TCA_STATS_BASIC)?, 2)?.into(),
        backlog_bytes: word(queue, 1)?.into(),
        dropped_packets: word(queue, 2)?.into(),
    })
}

/// `struct tc_ratespec`. Naming the link layer spares us a rate table.
fn rate_spec(bytes_per_second: u64) -> Vec<u8> {
    [vec![0, TC_LINKLAYER_ETHERNET, 0, 0], words(&[0, saturated(bytes_per_second.into())])].concat()
}

fn saturated(value: u128) -> u32 {
    value.try_into().unwrap_or(u32::MAX)
}

pub fn malformed() -> io::Error {
    io::Error::new(io::ErrorKind::InvalidData, "the kernel's answer is incomplete")
}
