//! Holds applications' traffic to its allowed rates, with the HTB queueing discipline of Linux.
//!
//! This crate is internal to Tidemark: its Rust interface may change in any release.

#![cfg(target_os = "linux")]

mod netlink;
pub mod port;
mod tc;

use std::collections::{HashMap, HashSet};
use std::io;
use std::net::Ipv4Addr;
use std::os::linux::net::SocketAddrExt;
use std::os::unix::net::{SocketAddr, UnixDatagram};
use std::time::Duration;

use tidemark_model::{PortMatch, Rate};

use tc::{Root, Tc};

/// Flows on one interface. The kernel tries their filters one after another.
pub const MAX_FLOWS: u16 = 1000;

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
    #[error("another flow already carries {port} to {destination}")]
    MatchTaken { destination: Ipv4Addr, port: PortMatch },
    #[error("an interface can shape at most {MAX_FLOWS} flows")]
    TooManyFlows,
    #[error("could not {action}: {reason}")]
    Kernel { action: String, reason: io::Error },
}

/// What a flow has done since it was added. Bytes are those of Ethernet frames.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Usage {
    pub sent_bytes: u64,
    pub sent_packets: u64,
    /// Packets that found the queue full.
    pub dropped_packets: u64,
    /// What is waiting now.
    pub backlog_bytes: u64,
    /// How often the flow has used up its rate. While this grows, it wants more.
    pub overlimits: u64,
}

struct Flow {
    class: u16,
    destination: Ipv4Addr,
    port: PortMatch,
    rate: Rate,
    /// The usage of the classes that it had before.
    earlier: Usage,
}

/// Shapes what leaves by one interface. Dropping it leaves the interface as it was.
pub struct Shaper {
    interface: String,
    tc: Tc,
    flows: HashMap<u32, Flow>,
    /// An abstract socket's name belongs to the network namespace and dies with its process, so it
    /// tells a running agent's queueing discipline from a dead one's.
    _claim: UnixDatagram,
}

impl Shaper {
    /// Clears what a killed agent has left on the interface, but replaces nobody else's settings.
    pub fn new(interface: &str) -> Result<Self, Error> {
        let index = nix::net::if_::if_nametoindex(interface)
            .map_err(|_| Error::NoInterface(interface.into()))?;
        let claim = SocketAddr::from_abstract_name(format!("tidemark-shaper-{index}"))
            .and_then(|name| UnixDatagram::bind_addr(&name))
            .map_err(|reason| match reason.kind() {
                io::ErrorKind::AddrInUse => Error::InUse(interface.into()),
                _ => failed("claim", interface)(reason),
            })?;
        let mut tc = Tc::open(index).map_err(failed("inspect", interface))?;
        match tc.root().map_err(failed("inspect", interface))? {
            Root::Default => {}
            Root::Ours => tc.remove_root().map_err(failed("clear", interface))?,
            Root::Foreign(kind) => {
                return Err(Error::ForeignQdisc { interface: interface.into(), kind });
            }
        }
        tc.add_root().map_err(failed("add HTB to", interface))?;
        Ok(Self { interface: interface.into(), tc, flows: HashMap::new(), _claim: claim })
    }

    /// Holds the packets for one port of `destination` to `rate`. A refusal changes nothing.
    pub fn add(
        &mut self,
        id: u32,
        destination: Ipv4Addr,
        port: PortMatch,
        rate: Rate,
    ) -> Result<(), Error> {
        if self.flows.contains_key(&id) {
            return Err(Error::FlowExists(id));
        } else if self
            .flows
            .values()
            .any(|flow| (flow.destination, flow.port) == (destination, port))
        {
            return Err(Error::MatchTaken { destination, port });
        }
        let taken: HashSet<_> = self.flows.values().map(|flow| flow.class).collect();
        let class =
            (1..=MAX_FLOWS).find(|class| !taken.contains(class)).ok_or(Error::TooManyFlows)?;
        self.install(id, Flow { class, destination, port, rate, earlier: Usage::default() })
    }

    pub fn set_rate(&mut self, id: u32, rate: Rate) -> Result<(), Error> {
        let flow = self.flows.get_mut(&id).ok_or(Error::NoFlow(id))?;
        let is_slow =
            flow.rate == Rate::ZERO || flow.rate.time_for(self.tc.frame as usize) > LONGEST_WAIT;
        if is_slow && rate.bps() / 2 > flow.rate.bps() {
            let flow = Flow { rate, ..*flow };
            let earlier = self.usage(id)?;
            self.remove(id)?;
            return self.install(id, Flow { earlier, ..flow });
        }
        self.tc.set_class(flow.class, rate).map_err(failed("change a rate on", &self.interface))?;
        flow.rate = rate;
        Ok(())
    }

    pub fn usage(&mut self, id: u32) -> Result<Usage, Error> {
        let Flow { class, earlier, .. } = *self.flows.get(&id).ok_or(Error::NoFlow(id))?;
        let now = self.tc.usage(class).map_err(failed("read the counters of", &self.interface))?;
        Ok(Usage {
            sent_bytes: earlier.sent_bytes + now.sent_bytes,
            overlimits: earlier.overlimits + now.overlimits,
            ..now
        })
    }

    /// From now on the flow's packets pass unshaped.
    pub fn remove(&mut self, id: u32) -> Result<(), Error> {
        let Flow { class, .. } = self.flows.remove(&id).ok_or(Error::NoFlow(id))?;
        let removed = self.tc.remove_filter(class).and_then(|()| self.tc.remove_class(class));
        removed.map_err(failed("remove a class from", &self.interface))
    }

    fn install(&mut self, id: u32, flow: Flow) -> Result<(), Error> {
        let installed = self.tc.set_class(flow.class, flow.rate);
        if let Err(reason) =
            installed.and_then(|()| self.tc.add_filter(flow.class, flow.destination, flow.port))
        {
            _ = self.tc.remove_class(flow.class);
            return Err(failed("add a TBF queue and a u32 filter to", &self.interface)(reason));
        }
        self.flows.insert(id, flow);
        Ok(())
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

fn failed(action: &str, interface: &str) -> impl FnOnce(io::Error) -> Error {
    move |reason| match reason.kind() {
        io::ErrorKind::PermissionDenied => Error::NotPermitted(interface.into()),
        _ => Error::Kernel { action: format!("{action} {interface}"), reason },
    }
}
