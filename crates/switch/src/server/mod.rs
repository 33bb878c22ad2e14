//! A switch as a controller sees it: no pipeline until one is pushed, an election, packet I/O.

mod election;
mod service;

use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::Instant;

use tidemark_proto::p4::v1::ForwardingPipelineConfig;
use tidemark_proto::p4::v1::p4_runtime_server::P4RuntimeServer;
use tokio::sync::watch;
use tonic::Status;

use crate::Device;
use crate::data_plane::Backend;
use election::Election;

/// p4c's JSON for a long program runs to several megabytes, beyond gRPC's usual limit.
const MAX_REQUEST_BYTES: usize = 64 << 20;

/// Takes each frame that leaves by a port. It is called with the switch locked, which keeps frames
/// in order, so it must not block or call into a switch.
pub type Output = Arc<dyn Fn(u16, &[u8]) + Send + Sync>;

/// A P4 switch with a P4Runtime service. Clones are handles on the same switch.
#[derive(Clone)]
pub struct Switch(Arc<Shared>);

struct Shared {
    device_id: u64,
    cpu_port: u16,
    output: Output,
    /// `None` for the interpreter.
    backend: Option<Arc<dyn Backend>>,
    state: Mutex<State>,
    /// Tells every stream of a restart.
    restarts: watch::Sender<()>,
}

struct State {
    started: Instant,
    election: Election,
    running: Option<Loaded>,
    /// Saved, and not yet committed.
    staged: Option<Loaded>,
}

struct Loaded {
    device: Device,
    config: ForwardingPipelineConfig,
}

impl State {
    fn new(device_id: u64) -> Self {
        Self {
            started: Instant::now(),
            election: Election::new(device_id),
            running: None,
            staged: None,
        }
    }

    /// The pipeline that reads and writes are about.
    fn newest(&mut self) -> Result<&mut Loaded, Status> {
        let newest = self.staged.as_mut().or(self.running.as_mut());
        // Clients look for these words.
        newest.ok_or_else(|| {
            Status::failed_precondition("No forwarding pipeline config has been set")
        })
    }
}

impl Switch {
    pub fn new(device_id: u64, cpu_port: u16, output: Output) -> Self {
        Self::with_backend(device_id, cpu_port, output, None)
    }

    pub(crate) fn with_backend(
        device_id: u64,
        cpu_port: u16,
        output: Output,
        backend: Option<Arc<dyn Backend>>,
    ) -> Self {
        let state = Mutex::new(State::new(device_id));
        Self(Arc::new(Shared {
            device_id,
            cpu_port,
            output,
            backend,
            state,
            restarts: watch::Sender::new(()),
        }))
    }

    /// Runs a frame through the pipeline, on the caller's thread. Without a pipeline it is dropped.
    pub fn receive(&self, port: u16, frame: &[u8]) {
        self.process(&mut self.state(), port, frame);
    }

    /// The P4Runtime service, to add to a tonic server.
    pub fn service(&self) -> P4RuntimeServer<Self> {
        P4RuntimeServer::new(self.clone()).max_decoding_message_size(MAX_REQUEST_BYTES)
    }

    /// Leaves the switch as a restart would: without a pipeline, and with every stream closed.
    pub fn reset(&self) {
        let mut state = self.state();
        *state = State::new(self.0.device_id);
        self.0.restarts.send_replace(());
    }

    fn state(&self) -> MutexGuard<'_, State> {
        self.0.state.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// Starts with a pipeline that no controller has pushed to this process.
    pub(crate) fn resume(
        &self,
        mut device: Device,
        config: ForwardingPipelineConfig,
    ) -> std::io::Result<()> {
        device.activate()?;
        self.state().running = Some(Loaded { device, config });
        Ok(())
    }

    fn process(&self, state: &mut State, port: u16, frame: &[u8]) {
        let now = state.started.elapsed();
        self.send(state, |device, output| device.process_with(port, frame, now, output));
    }

    /// Sends on the frames that `source` gives, which have been through the pipeline. Without a
    /// pipeline they are dropped.
    pub(crate) fn deliver(&self, source: impl FnOnce(&mut dyn FnMut(u16, &[u8]))) {
        let mut state = self.state();
        match state.running {
            Some(_) => self.send(&mut state, |_, output| source(output)),
            None => source(&mut |_, _| {}),
        }
    }

    fn send(
        &self,
        state: &mut State,
        source: impl FnOnce(&mut Device, &mut dyn FnMut(u16, &[u8])),
    ) {
        let Some(Loaded { device, .. }) = &mut state.running else { return };
        let mut for_controller = Vec::new();
        source(device, &mut |port, frame| {
            if port == self.0.cpu_port {
                for_controller.push(frame.to_vec());
            } else {
                (self.0.output)(port, frame);
            }
        });
        for packet in for_controller.iter().filter_map(|frame| device.packet_in_of(frame)) {
            state.election.send_to_primary(packet);
        }
    }
}
