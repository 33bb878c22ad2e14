//! Sharing a network with other controllers, through etcd.
//!
//! Every controller follows one log of decisions, and so has all the contracts. Any of them may add
//! the next decision. The list of members, which leases keep, says who owns which switches.

mod ownership;
mod post;

use std::collections::BTreeSet;
use std::sync::Mutex;
use std::time::Instant;

use anyhow::Context;
use tidemark_core::{Event, Peer};
use tidemark_etcd::{Etcd, LEASE, Loaded, Update};
use tidemark_model::SwitchId;
use tokio::sync::watch;

use crate::p4runtime::Mandate;
pub(crate) use post::Post;

/// What a member hears from etcd.
pub(crate) enum Word {
    Event(Event),
    /// The switches that are now its own.
    Own(BTreeSet<SwitchId>),
}

/// One controller's place among the others.
pub(crate) struct Member {
    etcd: Etcd,
    loaded: Loaded,
    pub post: Post,
    /// Until when it is sure to be on the list.
    lease: watch::Sender<Instant>,
}

impl Member {
    pub fn new(etcd: Etcd, loaded: Loaded, post: Post) -> Self {
        Self { etcd, loaded, post, lease: watch::Sender::new(Instant::now()) }
    }

    pub fn mandate(&self) -> Mandate {
        Mandate::Lease(self.lease.subscribe())
    }

    /// Ends only if it can no longer follow the log.
    pub async fn run(self, switches: usize, tell: impl Fn(Word)) -> anyhow::Result<()> {
        let (Self { etcd, loaded, post, lease }, was_away) = (self, Mutex::new(false));
        let first_chance = Instant::now() + LEASE;
        let note_lease = |outcome: Result<Instant, tidemark_etcd::Error>| {
            let why = match outcome.map(|until| lease.send_replace(until)) {
                Ok(_) => None,
                // Until the lease runs out, it may be only one member of etcd that has failed.
                Err(_) if Instant::now() < first_chance.max(*lease.borrow()) => return,
                Err(error) => Some(error.to_string()),
            };
            let is_away = why.is_some();
            if was_away.lock().is_ok_and(|mut was| std::mem::replace(&mut *was, is_away) != is_away)
            {
                tell(Word::Event(Event::StoreAway(why)));
            }
        };
        let follow = |update| {
            match update {
                Update::Entry(entry) => {
                    let decision = serde_json::from_slice(&entry)
                        .context("etcd has a decision that this release cannot read")?;
                    tell(Word::Event(Event::Decided(decision)));
                }
                Update::Members(members) => {
                    let others = members.iter().filter(|member| ***member != *post.address);
                    let peers = Vec::from_iter(others.map(|member| Peer::from(member.as_str())));
                    post.set_peers(&peers);
                    tell(Word::Event(Event::Peers(peers)));
                    tell(Word::Own(ownership::share_of(&post.address, &members, switches)));
                }
            }
            Ok(())
        };
        tokio::select! {
            never = etcd.stay_member(&post.address, note_lease) => match never {},
            error = etcd.follow(loaded, follow) => Err(error),
        }
    }
}
