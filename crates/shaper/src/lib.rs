//! Holds applications' traffic to its allowed rates, with the HTB queueing discipline of Linux.
//!
//! This crate is internal to Tidemark: its Rust interface may change in any release.

#![cfg(target_os = "linux")]

mod classify;
mod fragments;
mod frame;
mod netlink;
pub mod port;
mod tc;

use std::collections::{HashMap, HashSet};
use std::io;
use std::net::Ipv4Addr;
use std::os::fd::AsFd;
use std::os::linux::net::SocketAddrExt;
use std::os::unix::net::{SocketAddr, UnixDatagram};
use std::time::Duration;

use tidemark_ebpf::Program;
use tidemark_model::{Rate, Selection};

pub use tc::Usage;
use tc::{Place, Root, Tc};

/// Flows on one interface. The kernel tries their filters one after another.
pub const MAX_FLOWS: u16 = 1000;

/// The filters that come before those of flows.
const FRAGMENTS: Place = Place { priority: 1, handle: 1 };
const EXEMPT: Place = Place { priority: 2, handle: 1 };

/// HTB makes a class wait for its last frame at the rate that it had then, whatever the rate is now.
/// A class that might wait longer than this is made anew when its rate rises.
const LONGEST_WAIT: Duration = Duration::from_millis(100);

#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error("there is no interface {0}")]
    NoInterface(String),
    #[error("no interface has the address {0}")]
    NoAddress(Ipv4Addr),
    #[error("shaping traffic on {0} needs root or CAP_NET_ADMIN")]
    NotPermitted(String),
    #[error(
        "{interface} has a root queueing discipline ({kind}) that Tidemark did not add, and will \
         not replace; `tc qdisc del dev {interface} root` removes it"
    )]
    ForeignQdisc { interface: String, kind: String },
    #[error("another Tidemark agent is shaping {0}")]
    InUse(String),
    #[error("flow {0} is already shaped")]
    FlowExists(u32),
    #[error("flow {0} is not shaped")]
    NoFlow(u32),
    #[error("an interface can shape at most {MAX_FLOWS} flows")]
    TooManyFlows,
    #[error("could not {action}: {reason}")]
    Kernel { action: String, reason: io::Error },
}

struct Flow {
    class: u16,
    selection: Selection,
    rank: u16,
    rate: Rate,
    /// The usage of the classes that it had before, and what was last read of this one.
    earlier: Usage,
    seen: Usage,
}

impl Flow {
    fn place(&self) -> Place {
        Place { priority: self.rank.saturating_add(EXEMPT.priority + 1), handle: self.class }
    }

    fn usage(&self) -> Usage {
        Usage {
            sent_bytes: self.earlier.sent_bytes + self.seen.sent_bytes,
            sent_packets: self.earlier.sent_packets + self.seen.sent_packets,
            backlog_bytes: self.seen.backlog_bytes,
            dropped_packets: self.earlier.dropped_packets + self.seen.dropped_packets,
        }
    }
}

/// Shapes what leaves by one interface, whether the host sends or forwards it. Dropping it leaves
/// the interface as it was.
///
/// When a request about a flow fails, the shaper puts back whatever the kernel has lost, and tries
/// once more.
pub struct Shaper {
    interface: String,
    tc: Tc,
    flows: HashMap<u32, Flow>,
    fragments: io::Result<Program>,
    /// An abstract socket's name belongs to the network namespace and dies with its process, so it
    /// tells a running agent's queueing discipline from a dead one's.
    _claim: UnixDatagram,
}

impl Shaper {
    /// Clears what a killed agent has left on the interface, but replaces nobody else's settings.
    pub fn new(interface: &str) -> Result<Self, Error> {
        let mut tc = open(interface)?;
        let claim = SocketAddr::from_abstract_name(format!("tidemark-shaper-{interface}"))
            .and_then(|name| UnixDatagram::bind_addr(&name))
            .map_err(|reason| match reason.kind() {
                io::ErrorKind::AddrInUse => Error::InUse(interface.into()),
                _ => failed("claim", interface)(reason),
            })?;
        if has_our_root(&mut tc, interface)? {
            tc.remove_root().map_err(failed("clear", interface))?;
        }
        let mut shaper = Self {
            interface: interface.into(),
            tc,
            flows: HashMap::new(),
            fragments: fragments::load(),
            _claim: claim,
        };
        shaper.build()?;
        Ok(shaper)
    }

    /// Why fragments after a datagram's first count as having no ports, if they do.
    pub fn why_fragments_have_no_ports(&self) -> Option<&io::Error> {
        self.fragments.as_ref().err()
    }

    /// Holds the packets of `selection` to `rate`, but for those that a flow of a lower `rank`
    /// selects. A refusal changes nothing.
    pub fn add(
        &mut self,
        id: u32,
        selection: Selection,
        rank: u16,
        rate: Rate,
    ) -> Result<(), Error> {
        if self.flows.contains_key(&id) {
            return Err(Error::FlowExists(id));
        }
        let taken: HashSet<_> = self.flows.values().map(|flow| flow.class).collect();
        let class =
            (1..=MAX_FLOWS).find(|class| !taken.contains(class)).ok_or(Error::TooManyFlows)?;
        let (earlier, seen) = Default::default();
        self.flows.insert(id, Flow { class, selection, rank, rate, earlier, seen });
        self.install(id).or_else(|_| self.restore(id)).inspect_err(|_| _ = self.remove(id))
    }

    pub fn set_rank(&mut self, id: u32, rank: u16) -> Result<(), Error> {
        let flow = self.flow(id)?;
        let old = flow.place();
        if std::mem::replace(&mut flow.rank, rank) == rank {
            return Ok(());
        }
        let added = self.add_filter(id).or_else(|_| self.restore(id));
        _ = self.tc.remove_filter(old);
        added
    }

    pub fn set_rate(&mut self, id: u32, rate: Rate) -> Result<(), Error> {
        let flow = self.flow(id)?;
        let (class, old) = (flow.class, std::mem::replace(&mut flow.rate, rate));
        let is_slow = old == Rate::ZERO || old.time_for(self.tc.frame as usize) > LONGEST_WAIT;
        let changed = if is_slow && rate.bps() / 2 > old.bps() {
            self.usage(id)?;
            self.renew_class(id)
        } else {
            self.tc.set_class(class, rate).map_err(failed("change a rate on", &self.interface))
        };
        changed.or_else(|_| self.restore(id))
    }

    pub fn usage(&mut self, id: u32) -> Result<Usage, Error> {
        let class = self.flow(id)?.class;
        match self.tc.usage(class) {
            Ok(seen) => self.flow(id)?.seen = seen,
            Err(_) => self.restore(id)?,
        }
        Ok(self.flow(id)?.usage())
    }

    /// The flows whose [`usage`](Self::usage) has changed since it was last read, or that the kernel
    /// had lost. It takes one request, however many flows there are.
    pub fn look(&mut self) -> Vec<(u32, Result<Usage, Error>)> {
        let usages: HashMap<_, _> = self.tc.usages().into_iter().flatten().collect();
        let (mut news, mut lost) = (Vec::new(), Vec::new());
        for (&id, flow) in &mut self.flows {
            match usages.get(&flow.class) {
                Some(&seen) if seen == flow.seen => {}
                Some(&seen) => {
                    flow.seen = seen;
                    news.push((id, Ok(flow.usage())));
                }
                None => lost.push(id),
            }
        }
        news.extend(lost.into_iter().map(|id| (id, self.usage(id))));
        news
    }

    /// From now on the flow's packets go to a flow of a higher rank, or pass unshaped.
    pub fn remove(&mut self, id: u32) -> Result<(), Error> {
        let flow = self.flows.remove(&id).ok_or(Error::NoFlow(id))?;
        match [self.tc.remove_filter(flow.place()), self.tc.remove_class(flow.class)] {
            [Ok(()), Ok(())] => Ok(()),
            [Err(reason), _] | [_, Err(reason)] => {
                Err(failed("remove a class from", &self.interface)(reason))
            }
        }
    }

    fn flow(&mut self, id: u32) -> Result<&mut Flow, Error> {
        self.flows.get_mut(&id).ok_or(Error::NoFlow(id))
    }

    /// Starts afresh with a flow that the kernel has refused a request about, or with every flow if
    /// the root is gone.
    fn restore(&mut self, id: u32) -> Result<(), Error> {
        self.tc = open(&self.interface)?;
        if has_our_root(&mut self.tc, &self.interface)? { self.install(id) } else { self.build() }
    }

    /// Adds the root and all below it, or nothing.
    fn build(&mut self) -> Result<(), Error> {
        self.tc.add_root().map_err(failed("add HTB to", &self.interface))?;
        self.fill_root().inspect_err(|_| _ = self.tc.remove_root())
    }

    fn fill_root(&mut self) -> Result<(), Error> {
        let exempt = classify::exempt(tc::verdict(0), self.fragments.is_ok());
        (self.fragments.iter())
            .try_for_each(|program| self.tc.add_program(FRAGMENTS, program.as_fd()))
            .and_then(|()| self.tc.add_filter(EXEMPT, &exempt))
            .map_err(failed("add a BPF filter to", &self.interface))?;
        let ids: Vec<u32> = self.flows.keys().copied().collect();
        ids.into_iter().try_for_each(|id| self.install(id))
    }

    fn install(&mut self, id: u32) -> Result<(), Error> {
        self.renew_class(id)?;
        self.add_filter(id)
    }

    fn renew_class(&mut self, id: u32) -> Result<(), Error> {
        let flow = self.flow(id)?;
        (flow.earlier, flow.seen) = (flow.usage(), Usage::default());
        let (class, rate) = (flow.class, flow.rate);
        _ = self.tc.remove_class(class);
        self.tc
            .set_class(class, rate)
            .map_err(failed("add a class and its TBF to", &self.interface))
    }

    fn add_filter(&mut self, id: u32) -> Result<(), Error> {
        let remembered = self.fragments.is_ok();
        let flow = self.flow(id)?;
        let program =
            classify::matching(flow.selection.rules(), tc::verdict(flow.class), remembered);
        let place = flow.place();
        self.tc.add_filter(place, &program).map_err(failed("add a BPF filter to", &self.interface))
    }
}

impl Drop for Shaper {
    fn drop(&mut self) {
        // This fails only if the interface has gone, or someone has replaced our root.
        _ = self.tc.remove_root();
    }
}

/// The name of the interface that has `address`.
pub fn interface_with(address: Ipv4Addr) -> Result<String, Error> {
    let mut all = nix::ifaddrs::getifaddrs()
        .map_err(|errno| failed("list", "the interfaces")(errno.into()))?;
    all.find(|it| it.address.and_then(|any| Some(any.as_sockaddr_in()?.ip())) == Some(address))
        // An alias such as `eth0:1` is no interface of its own.
        .and_then(|it| it.interface_name.split(':').next().map(str::to_owned))
        .ok_or(Error::NoAddress(address))
}

fn open(interface: &str) -> Result<Tc, Error> {
    let index = nix::net::if_::if_nametoindex(interface)
        .map_err(|_| Error::NoInterface(interface.into()))?;
    Tc::open(index).map_err(failed("inspect", interface))
}

/// Somebody else's root is an error.
fn has_our_root(tc: &mut Tc, interface: &str) -> Result<bool, Error> {
    match tc.root().map_err(failed("inspect", interface))? {
        Root::Default => Ok(false),
        Root::Ours => Ok(true),
        Root::Foreign(kind) => Err(Error::ForeignQdisc { interface: interface.into(), kind }),
    }
}

fn failed(action: &str, interface: &str) -> impl FnOnce(io::Error) -> Error {
    move |reason| match reason.kind() {
        io::ErrorKind::PermissionDenied => Error::NotPermitted(interface.into()),
        _ => Error::Kernel { action: format!("{action} {interface}"), reason },
    }
}
