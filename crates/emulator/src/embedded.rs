//! A network inside this process: embedded switches behind real P4Runtime, and real agents.

use std::collections::{HashMap, VecDeque};
use std::sync::{Arc, Condvar, Mutex, PoisonError};
use std::time::Duration;

use tidemark_agent::{Port, Waker};
use tidemark_model::LinkId;
use tidemark_p4::CPU_PORT;
use tidemark_p4::Pipeline;
use tidemark_protocols::frame::Datagram;
use tidemark_protocols::wire::RM_PORT;
use tidemark_rpc::{Address, unix_time};
use tidemark_switch::Switch;
use tokio::net::TcpListener;
use tonic::transport::Server;
use tonic::transport::server::TcpIncoming;

use crate::Emulation;
use crate::capture::Capture;
use crate::controllers::endpoints;
use crate::plan::device_id;

/// Frames beyond this many are dropped while an agent does not read.
const INBOX_SIZE: usize = 16_384;

/// What is plugged into a switch's port.
enum Plug {
    Wire(LinkId),
    Host(Arc<Inbox>),
}

/// Refuses a program that the embedded switch cannot run.
pub(crate) fn check_pipeline(pipeline: &Pipeline) -> anyhow::Result<()> {
    tidemark_switch::Device::new(pipeline)
        .map(drop)
        .map_err(|why| anyhow::anyhow!("the embedded switch cannot run {}: {why}", pipeline.name))
}

/// Returns each switch's P4Runtime address.
pub(crate) async fn build(network: &mut Emulation) -> anyhow::Result<Vec<Address>> {
    let (topology, layout) = (network.config.scenario.topology.clone(), network.layout.clone());
    let inboxes: Vec<Arc<Inbox>> = (0..layout.hosts().len())
        .map(|host| Arc::new(Inbox::new(network.captures.of(host))))
        .collect();
    let (mut switches, mut addresses) = (Vec::new(), Vec::new());
    for id in topology.switch_ids() {
        let trunks =
            topology.outgoing(id).iter().map(|&link| (layout.port(link), Plug::Wire(link)));
        let hosts = layout.hosts().iter().zip(&inboxes).filter(|(host, _)| host.switch == id);
        let plugs: HashMap<u16, Plug> = trunks
            .chain(hosts.map(|(host, inbox)| (host.port, Plug::Host(inbox.clone()))))
            .collect();
        let wires = network.wires.clone();
        let output = move |port: u16, frame: &[u8]| match plugs.get(&port) {
            Some(Plug::Wire(link)) => wires.send(*link, frame),
            Some(Plug::Host(inbox)) => inbox.put(frame),
            None => {}
        };
        let switch = Switch::new(device_id(id.index()), CPU_PORT, Arc::new(output));
        let listener = TcpListener::bind("127.0.0.1:0").await?;
        addresses.push(Address::Tcp(listener.local_addr()?.to_string()));
        let incoming = TcpIncoming::from(listener).with_nodelay(Some(true));
        let serving = Server::builder().add_service(switch.service()).serve_with_incoming(incoming);
        network.tasks.spawn(async { Ok(serving.await?) });
        switches.push(switch);
    }
    for (host, inbox) in layout.hosts().iter().zip(inboxes) {
        let port =
            HostPort { switch: switches[host.switch.index()].clone(), port: host.port, inbox };
        let controllers = endpoints(&network.controllers_for(host.switch))?;
        network.tasks.spawn(tidemark_agent::run(host.name.clone(), port, controllers));
    }
    network.wires.start(move |link, frame| {
        switches[topology.link(link).to.index()].receive(layout.port(link.reverse()), frame)
    })?;
    Ok(addresses)
}

#[derive(Default)]
struct Arrivals {
    /// With their Unix times.
    frames: VecDeque<(Duration, Vec<u8>)>,
    urgent: bool,
}

struct Inbox {
    arrivals: Mutex<Arrivals>,
    roused: Condvar,
    capture: Capture,
}

impl Inbox {
    fn new(capture: Capture) -> Self {
        Self { arrivals: Mutex::default(), roused: Condvar::new(), capture }
    }

    fn with<T>(&self, action: impl FnOnce(&mut Arrivals) -> T) -> T {
        action(&mut self.arrivals.lock().unwrap_or_else(PoisonError::into_inner))
    }

    fn put(&self, frame: &[u8]) {
        let now = unix_time();
        self.capture.write(now, frame, frame.len());
        self.with(|arrivals| {
            arrivals
                .frames
                .extend((arrivals.frames.len() < INBOX_SIZE).then(|| (now, frame.to_vec())))
        });
        if Datagram::parse(frame).is_some_and(|datagram| datagram.port == RM_PORT) {
            self.rouse();
        }
    }

    fn rouse(&self) {
        self.with(|arrivals| arrivals.urgent = true);
        self.roused.notify_one();
    }
}

struct HostPort {
    switch: Switch,
    port: u16,
    inbox: Arc<Inbox>,
}

impl Port for HostPort {
    const HAS_KERNEL: bool = false;

    fn waker(&self) -> Waker {
        let inbox = self.inbox.clone();
        Arc::new(move || inbox.rouse())
    }

    fn send(&mut self, datagram: &Datagram) {
        let frame = datagram.emit();
        self.inbox.capture.write(unix_time(), &frame, frame.len());
        self.switch.receive(self.port, &frame);
    }

    fn wait(&mut self, timeout: Duration) {
        let arrivals = self.inbox.arrivals.lock().unwrap_or_else(PoisonError::into_inner);
        let waited =
            self.inbox.roused.wait_timeout_while(arrivals, timeout, |arrivals| !arrivals.urgent);
        waited.unwrap_or_else(PoisonError::into_inner).0.urgent = false;
    }

    fn receive(&mut self, mut handle: impl FnMut(Duration, &Datagram)) {
        for (at, frame) in self.inbox.with(|arrivals| std::mem::take(&mut arrivals.frames)) {
            Datagram::parse(&frame).inspect(|datagram| handle(at, datagram));
        }
    }
}
