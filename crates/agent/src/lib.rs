//! The host agent. It runs the ends of the host's flows, sends test traffic or shapes an
//! application's at the allowed rate, and counts what arrives.
//!
//! One thread does all that on a precise timer, and carries on whether or not a controller is
//! there. An async task keeps it in touch with the controller.
//!
//! This crate is internal to Tidemark, and its Rust interface may change in any release.

mod application;
mod context;
mod demand;
mod flow;
mod host;
mod outbox;
mod port;
mod shaping;
mod udp;

use std::time::Duration;

use anyhow::bail;
use tidemark_proto::control::internal::agents_client::AgentsClient;
use tidemark_rpc::{choose, is_fit};
use tokio::sync::mpsc;
use tokio_stream::wrappers::ReceiverStream;
use tonic::Code;
use tonic::transport::{Channel, Endpoint};

use host::Input;
pub use port::{Port, Waker};
pub use udp::UdpPort;

const RETRY: Duration = Duration::from_millis(50);
const PING_INTERVAL: Duration = Duration::from_millis(500);
/// How many messages may wait in each direction. More orders than this stay with the controller.
const QUEUE: usize = 64;

/// The thread. Dropping this ends it, which removes what it added to the kernel.
struct Worker {
    inputs: Option<mpsc::Sender<Input>>,
    waker: Waker,
    thread: Option<std::thread::JoinHandle<()>>,
}

impl Worker {
    async fn tell(&self, input: Input) {
        if let Some(inputs) = &self.inputs {
            _ = inputs.send(input).await;
        }
        (self.waker)();
    }
}

impl Drop for Worker {
    fn drop(&mut self) {
        self.inputs = None;
        (self.waker)();
        self.thread.take().map(std::thread::JoinHandle::join);
    }
}

/// Runs the agent of `host` until the future is dropped, or the agent cannot do its job. It uses one
/// of the `controllers` at a time, and prefers the earlier.
pub async fn run(host: String, port: impl Port, controllers: Vec<Endpoint>) -> anyhow::Result<()> {
    let ((inputs, received), (ended, outcome)) =
        (mpsc::channel(QUEUE), tokio::sync::oneshot::channel());
    let waker = port.waker();
    let thread = std::thread::Builder::new()
        .name("agent".into())
        .spawn(move || _ = ended.send(host::Host::new(host, port).run(received)))?;
    let worker = Worker { inputs: Some(inputs), waker, thread: Some(thread) };
    tokio::select! {
        outcome = outcome => outcome?,
        refusal = stay_attached(&controllers, &worker) => refusal,
    }
}

async fn stay_attached(controllers: &[Endpoint], worker: &Worker) -> anyhow::Result<()> {
    let mut last_failure = String::new();
    loop {
        let failure = match use_one_of(controllers, worker).await {
            Ok(()) => "it closed the connection".to_owned(),
            Err(error) => match error.downcast_ref::<tonic::Status>() {
                Some(status) if status.code() == Code::FailedPrecondition => {
                    bail!("the controller refused: {}", status.message())
                }
                _ => error.root_cause().to_string(),
            },
        };
        if failure != last_failure {
            tracing::info!("waiting for the controller: {failure}");
            last_failure = failure;
        }
        tokio::time::sleep(RETRY).await;
    }
}

/// Stays with one controller until it goes, or until it hangs or loses its store while another is fit.
async fn use_one_of(controllers: &[Endpoint], worker: &Worker) -> anyhow::Result<()> {
    let (controller, _) = choose(controllers).await?;
    let outdone = async {
        while is_fit(controller.clone()).await.unwrap_or(false)
            || !choose(controllers).await.is_ok_and(|(_, fit)| fit)
        {
            tokio::time::sleep(PING_INTERVAL).await;
        }
    };
    tokio::select! {
        outcome = attach(controller.clone(), worker) => outcome,
        () = outdone, if controllers.len() > 1 => bail!("it is out of touch, and another is not"),
    }
}

async fn attach(controller: Channel, worker: &Worker) -> anyhow::Result<()> {
    let mut client =
        AgentsClient::new(controller).max_decoding_message_size(tidemark_rpc::MAX_MESSAGE);
    let (reports, outgoing) = mpsc::channel(QUEUE);
    worker.tell(Input::Attached(reports)).await;
    let mut stream = client.attach(ReceiverStream::new(outgoing)).await?.into_inner();
    while let Some(orders) = stream.message().await? {
        worker.tell(Input::Orders(orders)).await;
    }
    Ok(())
}
