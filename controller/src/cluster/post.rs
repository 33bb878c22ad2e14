//! The connections to the other controllers.

use std::collections::BTreeMap;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::Duration;

use tidemark_core::{Letter, Peer};
use tidemark_proto::control::internal::peers_client::PeersClient;
use tidemark_proto::control::internal::{Envelope, GlanceRequest};
use tidemark_rpc::{MAX_MESSAGE, Security};
use tokio::sync::{mpsc, watch};
use tokio::task::{AbortHandle, JoinSet};
use tokio_stream::wrappers::ReceiverStream;
use tonic::transport::Channel;

const RETRY: Duration = Duration::from_millis(50);
/// A controller that falls this many letters behind misses the next.
const BACKLOG: usize = 1024;
/// A listing goes without the part of a controller that takes longer.
const GLANCE_TIMEOUT: Duration = Duration::from_secs(1);

/// The way to one of them.
struct Line {
    client: PeersClient<Channel>,
    /// It is replaced whenever the connection is.
    letterbox: watch::Receiver<mpsc::Sender<Envelope>>,
    sending: AbortHandle,
}

impl Line {
    fn open(address: &str, security: &Security) -> anyhow::Result<Self> {
        let address = address.parse().map_err(anyhow::Error::msg)?;
        let channel = tidemark_rpc::endpoint(&address, security)?.connect_lazy();
        let client = PeersClient::new(channel).max_decoding_message_size(MAX_MESSAGE);
        let (first, mut letters) = mpsc::channel(BACKLOG);
        let ((letterboxes, letterbox), mut poster) = (watch::channel(first), client.clone());
        let sending = tokio::spawn(async move {
            loop {
                _ = poster.post(ReceiverStream::new(letters)).await;
                let next;
                (next, letters) = mpsc::channel(BACKLOG);
                letterboxes.send_replace(next);
                tokio::time::sleep(RETRY).await;
            }
        });
        Ok(Self { client, letterbox, sending: sending.abort_handle() })
    }
}

impl Drop for Line {
    fn drop(&mut self) {
        self.sending.abort();
    }
}

#[derive(Clone)]
pub(crate) struct Post {
    /// Our own.
    pub address: Peer,
    security: Security,
    lines: Arc<Mutex<BTreeMap<Peer, Line>>>,
}

impl Post {
    pub fn new(address: Peer, security: Security) -> Self {
        Self { address, security, lines: Arc::default() }
    }

    fn lines(&self) -> MutexGuard<'_, BTreeMap<Peer, Line>> {
        self.lines.lock().unwrap_or_else(PoisonError::into_inner)
    }

    pub fn set_peers(&self, peers: &[Peer]) {
        let mut lines = self.lines();
        let mut old = std::mem::take(&mut *lines);
        for peer in peers {
            match old.remove(peer).map_or_else(|| Line::open(peer, &self.security), Ok) {
                Ok(line) => _ = lines.insert(peer.clone(), line),
                Err(error) => tracing::warn!("cannot reach the controller at {peer}: {error:#}"),
            }
        }
    }

    /// It never waits.
    pub fn send(&self, letter: &Letter) {
        let letter = serde_json::to_string(letter).expect("letters are plain data");
        let envelope = Envelope { from: self.address.to_string(), letter };
        for line in self.lines().values() {
            _ = line.letterbox.borrow().try_send(envelope.clone());
        }
    }

    /// What each of the others has seen, as JSON, if it answers.
    pub async fn glances(&self, request: GlanceRequest) -> Vec<(Peer, Option<String>)> {
        let mut asking = JoinSet::new();
        for (peer, line) in self.lines().iter() {
            let (peer, mut client) = (peer.clone(), line.client.clone());
            asking.spawn(async move {
                let answer = tokio::time::timeout(GLANCE_TIMEOUT, client.glance(request)).await;
                (peer, answer.ok().and_then(Result::ok).map(|answer| answer.into_inner().json))
            });
        }
        asking.join_all().await
    }
}
