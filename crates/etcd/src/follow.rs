//! Hearing of each new entry, and of each controller that comes or goes, in the order of etcd.

use std::collections::BTreeSet;

use tidemark_proto::etcd::event::Kind;
use tidemark_proto::etcd::watch_client::WatchClient;
use tidemark_proto::etcd::{Event, WatchCreateRequest, WatchRequest};
use tokio_stream::StreamExt;
use tonic::transport::Channel;

use crate::client::{Error, Etcd, RETRY, with_leader};
use crate::log::{LOG, Loaded, MEMBERS};

pub enum Update {
    Entry(Vec<u8>),
    /// The addresses of the controllers that are alive now, in order.
    Members(Vec<String>),
}

struct Position {
    /// All up to and including this has been told.
    revision: i64,
    /// The number of the last entry that has been told.
    entry: u64,
    members: BTreeSet<String>,
}

impl From<&Loaded> for Position {
    fn from(loaded: &Loaded) -> Self {
        let entry = loaded.snapshot_of + loaded.entries.len() as u64;
        Self { revision: loaded.revision, entry, members: loaded.members.iter().cloned().collect() }
    }
}

/// An error ends the following.
pub trait Listener: FnMut(Update) -> anyhow::Result<()> {}

impl<F: FnMut(Update) -> anyhow::Result<()>> Listener for F {}

impl Etcd {
    /// Tells of all that happens after `loaded`, through any outage. Ends only if that cannot be had.
    pub async fn follow(&self, loaded: Loaded, mut tell: impl Listener) -> anyhow::Error {
        let mut position = Position::from(&loaded);
        drop(loaded);
        loop {
            // A member that hangs says nothing. The lease's renewals find that out, and move on.
            let (channel, mut turn) = self.member();
            let unchanged = turn.clone();
            tokio::select! {
                ended = self.watch(channel, &mut position, &mut tell) => match ended {
                    Err(error) if !matches!(error.downcast_ref(), Some(Error::Away { .. })) => {
                        return error;
                    }
                    _ => self.pass_turn(&unchanged),
                },
                _ = turn.changed() => {}
            }
            tokio::time::sleep(RETRY).await;
        }
    }

    /// etcd has forgotten the history since `position`, but the log itself may reach back that far.
    async fn catch_up(
        &self,
        position: &mut Position,
        tell: &mut impl Listener,
    ) -> anyhow::Result<()> {
        let loaded = self.load().await?.ok_or(Error::Compacted)?;
        let told = position.entry.checked_sub(loaded.snapshot_of).ok_or(Error::Compacted)?;
        *position = Position::from(&loaded);
        let missed = loaded.entries.into_iter().skip(told as usize).map(Update::Entry);
        missed.chain([Update::Members(loaded.members)]).try_for_each(tell)
    }

    /// Ends well when the connection does.
    async fn watch(
        &self,
        channel: Channel,
        position: &mut Position,
        tell: &mut impl Listener,
    ) -> anyhow::Result<()> {
        let [key, range_end] = self.all_in("live/");
        let create = WatchCreateRequest { key, range_end, start_revision: position.revision + 1 };
        let requests = tokio_stream::once(WatchRequest { create_request: Some(create) });
        let mut client = WatchClient::new(channel).max_decoding_message_size(usize::MAX);
        let Ok(responses) =
            client.watch(with_leader(requests.chain(tokio_stream::pending()))).await
        else {
            return Ok(());
        };
        let mut responses = responses.into_inner();
        while let Ok(Some(response)) = responses.message().await {
            if response.compact_revision != 0 {
                return self.catch_up(position, tell).await;
            }
            if response.canceled {
                break;
            }
            for event in &response.events {
                self.take(event, position, tell).await?;
            }
        }
        Ok(())
    }

    async fn take(
        &self,
        event: &Event,
        position: &mut Position,
        tell: &mut impl Listener,
    ) -> anyhow::Result<()> {
        let Some(pair) = &event.kv else { return Ok(()) };
        if let Some(address) = self.name_in(MEMBERS, &pair.key) {
            match event.kind() {
                Kind::Put => position.members.insert(address.to_owned()),
                Kind::Delete => position.members.remove(address),
            };
            tell(Update::Members(position.members.iter().cloned().collect()))?;
        } else if event.kind() == Kind::Put && self.name_in(LOG, &pair.key).is_some() {
            tell(Update::Entry(self.resolve(&pair.value, pair.mod_revision).await?))?;
            position.entry += 1;
        }
        position.revision = pair.mod_revision;
        Ok(())
    }
}
