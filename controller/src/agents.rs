//! The service that agents attach to. Orders come from the core, and reports go to the board.

use std::pin::Pin;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use tidemark_core::{AgentEvent, End, FlowOrder, Orders};
use tidemark_proto::control::internal::agents_server::{Agents, AgentsServer};
use tidemark_proto::control::internal::{self as wire, AgentReport, Fitness, Hello, Settings};
use tidemark_protocols::wire::FlowId;
use tidemark_rpc::{Caller, MAX_MESSAGE};
use tokio::sync::mpsc;
use tokio_stream::wrappers::ReceiverStream;
use tokio_stream::{Stream, StreamExt};
use tonic::service::Routes;
use tonic::{Request, Response, Status, Streaming};

use crate::access::check_agent;
use crate::driver::{Input, Seat};
use crate::layout::Layout;
use crate::options::Options;
use crate::views::Views;

pub(crate) type Answers<T> = Pin<Box<dyn Stream<Item = Result<T, Status>> + Send>>;

pub(crate) struct AgentApi {
    views: Views,
    layout: Arc<Layout>,
    /// Without a host's address.
    settings: Settings,
    seats: AtomicU64,
}

impl AgentApi {
    pub fn new(options: &Options, views: Views) -> Self {
        let tuning = &options.scenario.tuning;
        let settings = Settings {
            protocol: options.protocol.name.into(),
            ip: String::new(),
            rm_every: tuning.rm_every,
            eager: tuning.eager,
            hold_increases: tuning.hold_increases,
            packet_size: tuning.packet_size,
            largest_frame: options.largest_frame,
        };
        Self { views, layout: Arc::new(options.layout.clone()), settings, seats: AtomicU64::new(0) }
    }

    pub fn routes(self: &Arc<Self>) -> Routes {
        Routes::new(AgentsServer::from_arc(self.clone()).max_decoding_message_size(MAX_MESSAGE))
    }

    fn seat_for(&self, hello: &Hello, caller: Option<Caller>) -> Result<Seat, Status> {
        let (name, release) = (&hello.host, env!("CARGO_PKG_VERSION"));
        let host = self.layout.host_named(name).ok_or_else(|| {
            Status::failed_precondition(format!("the scenario has no host called {name}"))
        })?;
        check_agent(caller, self.layout.host(host), &self.layout, self.views.post.is_some())?;
        if hello.release != release {
            return Err(Status::failed_precondition(format!(
                "the agent is release {}, and the controller is {release}",
                hello.release
            )));
        }
        Ok(Seat { host, serial: self.seats.fetch_add(1, Ordering::Relaxed) })
    }
}

#[tonic::async_trait]
impl Agents for AgentApi {
    type AttachStream = Answers<wire::Orders>;

    async fn ping(&self, _: Request<wire::Nothing>) -> Result<Response<Fitness>, Status> {
        Ok(Response::new(Fitness { fit: self.views.mandate.holds() }))
    }

    async fn attach(
        &self,
        request: Request<Streaming<AgentReport>>,
    ) -> Result<Response<Self::AttachStream>, Status> {
        let (caller, mut reports) = (Caller::of(&request), request.into_inner());
        let hello = reports.message().await?.and_then(|report| report.hello);
        let hello =
            hello.ok_or_else(|| Status::invalid_argument("an agent starts with a hello"))?;
        let (seat, Views { driver, board, .. }) =
            (self.seat_for(&hello, caller)?, self.views.clone());
        let Hello { pid, can_shape, flows, .. } = hello;

        // The core sends no more orders until the last have been taken.
        let (sender, orders) = mpsc::channel(1);
        driver.tell(Input::Seat(seat, sender));
        let flows = flows.into_iter().map(FlowId).collect();
        driver.tell(Input::Agent(seat, AgentEvent::Attached { flows, can_shape }));
        board.tell(move |board| board.attach_agent(seat.host, seat.serial, pid));

        let (layout, taker) = (self.layout.clone(), driver.clone());
        let settings =
            Settings { ip: layout.host(seat.host).ip.to_string(), ..self.settings.clone() };
        tokio::spawn(async move {
            // Waiting for the board slows down an agent that reports too much.
            while let Ok(Some(report)) = reports.message().await {
                board.ask(move |board| board.handle_agent_report(seat.host, report)).await;
            }
            driver.tell(Input::Agent(seat, AgentEvent::Detached));
            board.tell(move |board| board.detach_agent(seat.host, seat.serial));
        });
        Ok(Response::new(Box::pin(ReceiverStream::new(orders).map(move |orders| {
            taker.tell(Input::Agent(seat, AgentEvent::Ready));
            Ok(to_wire(orders, &settings, &layout))
        }))))
    }
}

fn to_wire(orders: Orders, settings: &Settings, layout: &Layout) -> wire::Orders {
    let flow = |order: FlowOrder| wire::FlowOrder {
        flow: order.flow.0,
        name: order.name,
        is_source: order.end == End::Source,
        peer: layout.host(order.peer).ip.to_bits(),
        base_bps: order.terms.base.bps(),
        min_bps: order.terms.min.bps(),
        peak_bps: order.terms.peak.bps(),
        weight: order.terms.weight.into(),
        hops: order.hops.into(),
        round_trip: order.round_trip.as_nanos() as u64,
        traffic: serde_json::to_string(&order.traffic).expect("traffic is plain data"),
        since: order.since.as_nanos() as u64,
        rm_interval: order.pace.interval.as_nanos() as u64,
        rm_gap: order.pace.gap.as_nanos() as u64,
        starts_at: order.starts_at.as_nanos() as u64,
        selection: (order.claim.as_ref())
            .map(|claim| serde_json::to_string(&*claim.selection).expect("rules are plain data"))
            .unwrap_or_default(),
        rank: order.claim.map_or(0, |claim| claim.rank.into()),
        spare_bps: order.spare.bps(),
        lends: order.lends,
    };
    wire::Orders {
        settings: orders.complete.then(|| settings.clone()),
        flows: orders.flows.into_iter().map(flow).collect(),
        stop: orders.stop.iter().map(|id| id.0).collect(),
        forget: orders.forget.iter().map(|id| id.0).collect(),
    }
}
