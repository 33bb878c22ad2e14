//! A switch's port in the kernel: its queues, and the hook that its program hangs on.
//!
//! ```text
//! [netem 7472:] ── htb 7471: ── class 7471:1, the line ── a class for each priority ── tbf
//! ```
//!
//! A port without a rate has `pfifo_fast 7471:` alone.

use std::io;
use std::time::Duration;

use netlink_packet_core::{NLM_F_CREATE, NLM_F_DUMP, NLM_F_EXCL};
use nix::libc::{
    ARPHRD_ETHER, IFF_PROMISC, RTM_DELQDISC, RTM_DELTFILTER, RTM_GETLINK, RTM_GETTFILTER,
    RTM_NEWQDISC, RTM_SETLINK, TCA_KIND, TCA_OPTIONS,
};
use nix::sched::{CloneFlags, unshare};
use tidemark_model::Rate;

use crate::Usage;
use crate::netlink::{attribute, find, word, words};
use crate::tc::{HtbClass, ROOT, TCMSG_BYTES, Tc, bytes_in, malformed};

const QUEUES: u32 = 0x7471 << 16;
const DELAY: u32 = 0x7472 << 16;
const LINE: u32 = QUEUES | 1;
/// `clsact`: its handle, its parent, and the parents of the filters on what arrives and leaves.
const HOOK: u32 = 0xffff_0000;
const HOOK_PARENT: u32 = 0xffff_fff1;
const INGRESS: u32 = 0xffff_fff2;
const EGRESS: u32 = 0xffff_fff3;
const TCA_BPF_ID: u16 = 11;
const TCA_NETEM_LATENCY64: u16 = 10;

/// What a line may send at once, to make up for a late timer.
const BURST: Duration = Duration::from_millis(2);
/// RM packets get room for a burst from many flows, whatever the buffer for data.
const CONTROL_QUEUE_BYTES: u32 = 256 << 10;
const FEWEST_FRAMES: u32 = 4;
/// netem holds all that is on its way, and must never be the one to drop.
const DELAYED_PACKETS: u32 = 1 << 24;

/// In the order in which they are served. The numbers are those of HTB's classes, and as Linux
/// priorities they fall into the three bands of `pfifo_fast` in the same order.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Class {
    Control = 6,
    Background = 7,
    Flow = 4,
    /// Also whatever the machine itself sends.
    Ack = 8,
    Other = 2,
}

/// The DSCP that switches give each class. See `p4/include/headers.p4`.
pub const MARKS: [(u8, Class); 4] =
    [(32, Class::Flow), (16, Class::Ack), (48, Class::Control), (40, Class::Background)];

impl Class {
    const ALL: [Self; 5] = [Self::Control, Self::Background, Self::Flow, Self::Ack, Self::Other];

    /// The `skb->priority` that leads a packet to this class.
    pub fn priority(self) -> u32 {
        QUEUES | self as u32
    }
}

/// What a port is shaped to.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Line {
    pub rate: Rate,
    /// How long each class's full queue takes to drain.
    pub buffer: Duration,
    /// It needs netem, and cannot be changed later.
    pub delay: Duration,
    /// Nothing gets through.
    pub cut: bool,
}

impl Line {
    pub fn at(rate: Rate) -> Self {
        Self { rate, buffer: Duration::from_millis(30), delay: Duration::ZERO, cut: false }
    }
}

/// What stands at a port's root.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Queues {
    /// The kernel's own choice.
    Default,
    Unshaped,
    Shaped,
    Foreign,
}

#[derive(Clone, Copy)]
pub struct Filter {
    pub priority: u16,
    pub handle: u32,
    /// The kernel's id of its eBPF program.
    pub program: Option<u32>,
}

pub struct Port {
    tc: Tc,
    index: u32,
}

impl Port {
    pub fn open(index: u32) -> io::Result<Self> {
        Ok(Self { tc: Tc::open(index)?, index })
    }

    /// Lets `work` try things on a port that nothing uses: the loopback of a new network namespace,
    /// which ends with the call.
    pub fn trial<T: Send>(work: impl FnOnce(&mut Self) -> T + Send) -> io::Result<T> {
        let inside = || {
            unshare(CloneFlags::CLONE_NEWNET)?;
            Ok(work(&mut Self::open(1)?))
        };
        let outcome = std::thread::scope(|scope| scope.spawn(inside).join());
        outcome.unwrap_or_else(|panic| std::panic::resume_unwind(panic))
    }

    /// A word of `struct ifinfomsg`.
    fn link(&mut self, index: usize) -> io::Result<u32> {
        let links = self.tc.netlink.request(RTM_GETLINK, 0, words(&[0, self.index, 0, 0]))?;
        links.first().and_then(|link| word(link, index)).ok_or_else(malformed)
    }

    pub fn is_ethernet(&mut self) -> io::Result<bool> {
        Ok(self.link(0)?.to_ne_bytes()[2..] == ARPHRD_ETHER.to_ne_bytes())
    }

    pub fn is_promiscuous(&mut self) -> io::Result<bool> {
        Ok(self.link(2)? & IFF_PROMISC as u32 != 0)
    }

    /// Unlike a socket's promiscuous mode, this outlives the process.
    pub fn set_promiscuous(&mut self, on: bool) -> io::Result<()> {
        let flag = IFF_PROMISC as u32;
        let change = words(&[0, self.index, if on { flag } else { 0 }, flag]);
        self.tc.netlink.request(RTM_SETLINK, 0, change).map(drop)
    }

    pub fn queues(&mut self) -> io::Result<Queues> {
        Ok(match self.tc.root_qdisc()? {
            None => Queues::Default,
            Some((QUEUES, kind)) if kind == "pfifo_fast" => Queues::Unshaped,
            Some((QUEUES | DELAY, _)) => Queues::Shaped,
            Some(_) => Queues::Foreign,
        })
    }

    /// Serves the classes by priority, at the line's rate or else the interface's. Queues that are
    /// there already are changed in place, and lose nothing. Someone else's are an error.
    pub fn set_queues(&mut self, line: Option<Line>) -> io::Result<()> {
        match (self.queues()?, line) {
            (Queues::Unshaped, None) => return Ok(()),
            (Queues::Shaped, Some(line)) => return self.set_classes(line),
            (Queues::Foreign, _) => {
                return Err(io::Error::other("it has queues of somebody else's"));
            }
            (Queues::Default, _) => {}
            _ => self.remove_queues()?,
        }
        let Some(line) = line else { return self.add_qdisc(QUEUES, ROOT, "pfifo_fast", &[]) };
        let mut parent = ROOT;
        if !line.delay.is_zero() {
            let nanoseconds =
                attribute(TCA_NETEM_LATENCY64, &(line.delay.as_nanos() as u64).to_ne_bytes());
            let options = [words(&[0, DELAYED_PACKETS, 0, 0, 0, 0]), nanoseconds].concat();
            self.add_qdisc(DELAY, ROOT, "netem", &attribute(TCA_OPTIONS, &options))?;
            parent = DELAY | 1;
        }
        self.tc.add_htb(QUEUES, parent, Class::Ack as u32)?;
        self.set_classes(line)
    }

    fn add_qdisc(
        &mut self,
        handle: u32,
        parent: u32,
        kind: &str,
        options: &[u8],
    ) -> io::Result<()> {
        let name = attribute(TCA_KIND, format!("{kind}\0").as_bytes());
        let body = [&self.tc.header(handle, parent, 0), &name, options].concat();
        let added = self.tc.netlink.request(RTM_NEWQDISC, NLM_F_CREATE | NLM_F_EXCL, body);
        added.map(drop).map_err(|error| match error.kind() {
            io::ErrorKind::NotFound => {
                io::Error::new(io::ErrorKind::Unsupported, format!("this kernel lacks {kind}"))
            }
            _ => error,
        })
    }

    fn set_classes(&mut self, Line { rate, buffer, cut, .. }: Line) -> io::Result<()> {
        let whole = HtbClass { rate, ceiling: rate, burst: BURST, priority: 0 };
        self.tc.set_htb_class(LINE, QUEUES, whole)?;
        for (priority, class) in (0..).zip(Class::ALL) {
            // Control packets do not wait for the line, though it pays for them. The others borrow.
            let (own, limit) = match class {
                Class::Control => (rate, CONTROL_QUEUE_BYTES),
                _ => (Rate::ZERO, bytes_in(buffer, rate).max(FEWEST_FRAMES * self.tc.frame)),
            };
            self.tc.set_htb_class(
                class.priority(),
                LINE,
                HtbClass { rate: own, priority, ..whole },
            )?;
            self.tc.set_queue(class.priority(), rate, if cut { 0 } else { limit })?;
        }
        Ok(())
    }

    pub fn remove_queues(&mut self) -> io::Result<()> {
        match self.queues()? {
            Queues::Default | Queues::Foreign => Ok(()),
            _ => self.tc.netlink.request(RTM_DELQDISC, 0, self.tc.header(0, ROOT, 0)).map(drop),
        }
    }

    /// Of a shaped port.
    pub fn usage(&mut self, class: Class) -> io::Result<Usage> {
        self.tc.usage_of(class.priority())
    }

    /// Says whether it was missing.
    pub fn add_hook(&mut self) -> io::Result<bool> {
        match self.add_qdisc(HOOK, HOOK_PARENT, "clsact", &[]) {
            Err(error) if error.kind() == io::ErrorKind::AlreadyExists => Ok(false),
            outcome => outcome.map(|()| true),
        }
    }

    pub fn remove_hook_if_unused(&mut self) -> io::Result<()> {
        if self.filters_of(INGRESS)?.is_empty() && self.filters_of(EGRESS)?.is_empty() {
            self.tc.netlink.request(RTM_DELQDISC, 0, self.tc.header(HOOK, HOOK_PARENT, 0))?;
        }
        Ok(())
    }

    /// Those on what arrives.
    pub fn filters(&mut self) -> io::Result<Vec<Filter>> {
        self.filters_of(INGRESS)
    }

    fn filters_of(&mut self, parent: u32) -> io::Result<Vec<Filter>> {
        let all =
            self.tc.netlink.request(RTM_GETTFILTER, NLM_F_DUMP, self.tc.header(0, parent, 0))?;
        let filter = |message: &Vec<u8>| {
            let attributes = message.get(TCMSG_BYTES..)?;
            let options = find(attributes, TCA_OPTIONS)
                .filter(|_| find(attributes, TCA_KIND) == Some(b"bpf\0"));
            let program = options.and_then(|options| word(find(options, TCA_BPF_ID)?, 0));
            Some(Filter {
                priority: (word(message, 4)? >> 16) as u16,
                handle: word(message, 2)?,
                program,
            })
        };
        Ok(all.iter().filter_map(filter).collect())
    }

    pub fn remove_filter(&mut self, priority: u16, handle: u32) -> io::Result<()> {
        let header = self.tc.header(handle, INGRESS, u32::from(priority) << 16);
        self.tc.netlink.request(RTM_DELTFILTER, 0, header).map(drop)
    }
}
