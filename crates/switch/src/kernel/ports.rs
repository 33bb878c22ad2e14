//! The interfaces behind a kernel switch's ports, and what it adds to each: a filter, the hook that
//! the filter hangs on, promiscuous mode, and queues.

use std::io;
use std::os::linux::net::SocketAddrExt;
use std::os::unix::net::{SocketAddr, UnixDatagram};
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Mutex, MutexGuard, PoisonError};

use nix::errno::Errno;
use nix::net::if_::if_nametoindex;
use tidemark_ebpf::{Program, Ring};
use tidemark_model::Rate;
use tidemark_shaper::port::{self, Class, Line, Port, Queues};

use crate::ebpf::{self, Wiring};

pub const PROGRAM_NAME: &str = "tidemark";
/// Room for some 20,000 reports.
const RING_BYTES: usize = 4 << 20;
/// Filters with a lower number, such as a firewall's, see packets first.
const PRIORITY: u16 = 7470;
/// The filter's handle is this and a bit for each thing that we added, so that a process that takes
/// over knows what to remove in the end.
const HANDLE: u32 = 0x7470_0000;
const ADDED_HOOK: u32 = 1;
const ADDED_PROMISCUITY: u32 = 2;
const ADDED_QUEUES: u32 = 4;

#[derive(Clone, Debug)]
pub struct KernelPort {
    pub number: u16,
    pub interface: String,
    /// What the line behind it carries, if that is less than the interface does.
    pub rate: Option<Rate>,
}

struct Held {
    wanted: KernelPort,
    index: u32,
    /// Our filter's, once there is one.
    handle: Option<u32>,
    /// The id of the program that an earlier process left there.
    inherited: Option<u32>,
    /// An abstract socket's name dies with its process, and so tells a live switch from a dead one.
    _claim: UnixDatagram,
}

pub struct Ports {
    held: Vec<Held>,
    ring: Mutex<Ring>,
    has_attached: AtomicBool,
}

impl KernelPort {
    fn explain(&self, error: io::Error) -> io::Error {
        let why = match error.raw_os_error().map(Errno::from_raw) {
            Some(Errno::ENODEV) => "there is no such interface".into(),
            Some(Errno::EADDRINUSE) => "another Tidemark switch is running on it".into(),
            _ => error.to_string(),
        };
        io::Error::new(error.kind(), format!("port {} on {}: {why}", self.number, self.interface))
    }
}

impl Held {
    /// Changes nothing.
    fn claim(wanted: &KernelPort) -> io::Result<Self> {
        let index = if_nametoindex(wanted.interface.as_str())?;
        let name = SocketAddr::from_abstract_name(format!("tidemark-switch-{index}"))?;
        let (claim, mut port) = (UnixDatagram::bind_addr(&name)?, Port::open(index)?);
        if !port.is_ethernet()? {
            return Err(io::Error::other("it is not an Ethernet interface"));
        }
        let ours = port
            .filters()?
            .into_iter()
            .find(|it| it.priority == PRIORITY && it.handle & !0xff == HANDLE);
        let (handle, inherited) = (ours.map(|it| it.handle), ours.and_then(|it| it.program));
        let may_shape =
            handle.map_or(port.queues()? == Queues::Default, |it| it & ADDED_QUEUES != 0);
        if wanted.rate.is_some() && !may_shape {
            return Err(io::Error::other(format!(
                "it has a root queueing discipline that this switch did not add, and will not \
                 replace; leave its rate out, or run `tc qdisc del dev {} root`",
                wanted.interface
            )));
        }
        Ok(Self { wanted: wanted.clone(), index, handle, inherited, _claim: claim })
    }

    /// The filter comes first, so that a process that dies here leaves a note of what it added.
    fn prepare(&mut self, idle: &mut Option<Program>) -> io::Result<()> {
        let mut port = Port::open(self.index)?;
        if self.handle.is_none() {
            let idle = match idle {
                Some(idle) => idle,
                None => idle.insert(Program::load(PROGRAM_NAME, &[ebpf::idle()], |_| -1)?),
            };
            let added = [
                (!port.is_promiscuous()?, ADDED_PROMISCUITY),
                (port.queues()? == Queues::Default, ADDED_QUEUES),
                (port.add_hook()?, ADDED_HOOK),
            ];
            let handle =
                added.iter().filter(|(added, _)| *added).fold(HANDLE, |all, (_, bit)| all | bit);
            self.handle = Some(handle);
            idle.attach(&self.wanted.interface, PRIORITY, handle, false)?;
        }
        port.set_promiscuous(true)?;
        if self.has(ADDED_QUEUES) {
            port.set_queues(self.wanted.rate.map(Line::at))?;
        }
        Ok(())
    }

    fn has(&self, added: u32) -> bool {
        self.handle.is_some_and(|handle| handle & added != 0)
    }

    /// Each step fails only if somebody has removed the thing already.
    fn restore(&self) {
        let (Some(handle), Ok(mut port)) = (self.handle, Port::open(self.index)) else { return };
        if self.has(ADDED_QUEUES) {
            _ = port.remove_queues();
        }
        if self.has(ADDED_PROMISCUITY) {
            _ = port.set_promiscuous(false);
        }
        _ = port.remove_filter(PRIORITY, handle);
        if self.has(ADDED_HOOK) {
            _ = port.remove_hook_if_unused();
        }
    }
}

impl Ports {
    /// A failure leaves the interfaces as they were.
    pub fn open(wanted: &[KernelPort]) -> io::Result<Self> {
        let ring = Mutex::new(Ring::new("tm_ring", RING_BYTES)?);
        let claim = |port: &KernelPort| Held::claim(port).map_err(|error| port.explain(error));
        let mut held = wanted.iter().map(claim).collect::<io::Result<Vec<_>>>()?;
        let mut idle = None;
        let prepare =
            |it: &mut Held| it.prepare(&mut idle).map_err(|error| it.wanted.explain(error));
        if let Err(error) = held.iter_mut().try_for_each(prepare) {
            held.iter().filter(|it| it.inherited.is_none()).for_each(Held::restore);
            return Err(error);
        }
        Ok(Self { held, ring, has_attached: false.into() })
    }

    pub fn restore(&self) {
        self.held.iter().for_each(Held::restore);
    }

    /// The programs that an earlier process left running, the newest first.
    pub fn inherited(&self) -> Vec<u32> {
        let mut programs: Vec<_> = self.held.iter().filter_map(|it| it.inherited).collect();
        programs.sort_by(|a, b| b.cmp(a));
        programs.dedup();
        programs
    }

    pub fn wiring(&self) -> Wiring {
        Wiring {
            ports: self.held.iter().map(|it| (it.wanted.number, it.index)).collect(),
            priorities: port::MARKS.map(|(dscp, class)| (dscp, class.priority())).into(),
            other_priority: Class::Other.priority(),
        }
    }

    pub fn is_forwarding(&self) -> bool {
        self.has_attached.load(Ordering::Relaxed) || !self.inherited().is_empty()
    }

    pub fn attach(&self, program: &mut Program) -> io::Result<()> {
        self.has_attached.store(true, Ordering::Relaxed);
        self.held.iter().try_for_each(|Held { wanted, handle, .. }| {
            let attached =
                program.attach(&wanted.interface, PRIORITY, handle.unwrap_or(HANDLE), true);
            attached.map_err(|error| wanted.explain(error))
        })
    }

    pub fn ring(&self) -> MutexGuard<'_, Ring> {
        self.ring.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// Passes on the frames that programs have handed to the process. Says whether that was all,
    /// since a flood must not keep the caller for ever.
    pub fn take_frames(&self, output: &mut dyn FnMut(u16, &[u8])) -> bool {
        let mut ring = self.ring();
        for _ in 0..1024 {
            let Some(message) = ring.pop() else { return true };
            if let Some((port, frame)) = message.split_first_chunk() {
                output(u64::from_ne_bytes(*port) as u16, frame);
            }
        }
        false
    }
}
