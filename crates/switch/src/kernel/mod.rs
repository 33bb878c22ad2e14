//! The kernel switch: the same program and the same P4Runtime server, with packets forwarded by eBPF.
//!
//! The process only loads the program, fills its maps and carries packets to and from the controller.
//! What it leaves in the kernel runs on without it, and the next process takes that over.

mod installed;
mod journal;
mod lists;
mod ports;

use std::convert::Infallible;
use std::io;
use std::os::fd::AsRawFd;
use std::sync::Arc;

use tidemark_ebpf::{Map, Words};
use tidemark_model::Rate;
use tidemark_p4::Pipeline;
use tidemark_proto::p4::v1::ForwardingPipelineConfig;
use tidemark_shaper::port::{Class, Line, Port};
use tokio::io::Interest;
use tokio::io::unix::AsyncFd;

use crate::data_plane::{Backend, DataPlane};
use crate::ebpf::{compile, idle};
use crate::memory::Memory;
use crate::program::Program;
use crate::{CPU_PORT, Device, Interfaces, LoadError, Output, Switch};
use installed::{Installed, STATE_NAME};
use journal::{Journal, Records};
pub use ports::KernelPort;
use ports::{PROGRAM_NAME, Ports};

/// Interfaces that are a switch's ports. They stay so until [`Self::close`], even if this is dropped.
#[derive(Clone)]
pub struct Kernel {
    ports: Arc<Ports>,
    output: Output,
}

impl Kernel {
    /// Until a pipeline is pushed, they leave every packet to the machine.
    pub fn open(ports: &[KernelPort]) -> io::Result<Self> {
        if let Some(why) = tidemark_ebpf::lack() {
            return Err(io::Error::other(why));
        }
        let names: Vec<_> = ports.iter().map(|port| (port.number, &port.interface)).collect();
        let output = Interfaces::senders(&names, Class::Control.priority())?;
        Ok(Self { ports: Arc::new(Ports::open(ports)?), output })
    }

    /// Sends the process's own frames, which are packet-outs and clones, out of the ports.
    pub fn output(&self) -> Output {
        self.output.clone()
    }

    /// A switch whose pipelines run here.
    pub fn switch(&self, device_id: u64, output: Output) -> Switch {
        Switch::with_backend(device_id, CPU_PORT, output, Some(Arc::new(self.clone())))
    }

    /// A device whose program runs here, and is on no port yet.
    pub fn device(&self, pipeline: &Pipeline) -> Result<Device, LoadError> {
        let mut device = Device::new(pipeline)?;
        device.offload(|program, memory| self.load(program, memory, &pipeline.config()))?;
        Ok(device)
    }

    /// Gives `switch` the pipeline that an earlier process left running, and says whether there was
    /// one. A new copy of the program gets the same entries, shares the old one's registers and
    /// counters, and then replaces it between two packets. After an error the old one runs on.
    pub fn take_over(&self, switch: &Switch) -> io::Result<bool> {
        for id in self.ports.inherited() {
            let (Some(journal), Some(state)) =
                (Journal::of_program(id)?, Map::of_program(id, STATE_NAME)?)
            else {
                continue;
            };
            let (Records { config, entities }, state) = (journal.read()?, Words::of(state)?);
            let p4info = config.p4info.clone().unwrap_or_default();
            let mut device =
                Device::load(&config.p4_device_config, &p4info).map_err(io::Error::other)?;
            entities.into_iter().for_each(|(place, entity)| device.restore(place, entity));
            let install = |program: &_, memory: &_| {
                self.install(program, memory, Some(state), || Ok(journal))
            };
            device.offload(install).map_err(io::Error::other)?;
            switch.resume(device, config)?;
            return Ok(true);
        }
        Ok(false)
    }

    /// Carries frames from the program to `switch`, for ever.
    pub async fn run(&self, switch: &Switch) -> io::Result<Infallible> {
        let ring = self.ports.ring().as_raw_fd();
        #[expect(unsafe_code, reason = "tokio cannot know how long a descriptor lasts")]
        // SAFETY: the ring is `self`'s, which outlives this.
        let ring = unsafe { AsyncFd::register_with_interest(ring, Interest::READABLE) }?;
        loop {
            let mut ready = ring.readable().await?;
            let mut is_empty = false;
            switch.deliver(|output| is_empty = self.ports.take_frames(output));
            if is_empty { ready.clear_ready() } else { tokio::task::yield_now().await }
        }
    }

    /// Whether a pipeline, of this process or an earlier one, has the ports' packets.
    pub fn is_forwarding(&self) -> bool {
        self.ports.is_forwarding()
    }

    /// Removes from the interfaces all that this process, or one that it took over from, has added.
    pub fn close(&self) {
        self.ports.restore();
    }

    /// All that this machine lacks for a kernel switch. What it tries, it tries in a network
    /// namespace of its own.
    pub fn lacks() -> Vec<String> {
        if let Some(why) = tidemark_ebpf::lack() {
            return vec![why];
        }
        let attach = || {
            let mut idle = tidemark_ebpf::Program::load(PROGRAM_NAME, &[idle()], |_| -1)?;
            idle.attach("lo", 1, 1, false)
        };
        let tried = Port::trial(|port| {
            let hooked = port.add_hook().and_then(|_| attach());
            let shaped = port.set_queues(Some(Line::at(Rate::from_bps(1_000_000))));
            [
                hooked.err().map(|why| format!("programs cannot be attached ({why}): it takes the modules sch_ingress and cls_bpf")),
                shaped.err().map(|why| format!("ports cannot be shaped ({why}): it takes the modules sch_htb and sch_tbf")),
            ]
        });
        tried.map_or_else(
            |why| vec![format!("no namespace can be made to try it in: {why}")],
            |it| it.into_iter().flatten().collect(),
        )
    }

    fn install(
        &self,
        program: &Program,
        memory: &Memory,
        state: Option<Words>,
        journal: impl FnOnce() -> io::Result<Journal>,
    ) -> Result<Box<dyn DataPlane>, LoadError> {
        let compiled = compile(program, memory, &self.ports.wiring())?;
        let words = compiled.layout.state_words;
        let installed = || {
            let state = state.map_or_else(|| Words::new(STATE_NAME, words), Ok)?;
            if state.len() != words {
                return Err(io::Error::other(
                    "its registers are laid out as another release has them",
                ));
            }
            Installed::new(compiled, memory, self.ports.clone(), state, journal()?)
        };
        Ok(Box::new(installed().map_err(|error| LoadError::Kernel(error.to_string()))?))
    }
}

impl Backend for Kernel {
    fn load(
        &self,
        program: &Program,
        memory: &Memory,
        config: &ForwardingPipelineConfig,
    ) -> Result<Box<dyn DataPlane>, LoadError> {
        self.install(program, memory, None, || Journal::new(config, memory))
    }
}

/// Refuses, on any machine, a program that cannot be compiled for the kernel.
pub fn check_for_kernel(pipeline: &Pipeline) -> Result<(), LoadError> {
    let (program, memory) = crate::lower::lower(pipeline.json.as_bytes())?;
    compile(&program, &memory, &Default::default()).map(drop)
}
