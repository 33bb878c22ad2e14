//! What the services see of the running controller.

use std::collections::HashMap;
use std::sync::Arc;

use tidemark_model::{LinkId, SwitchId};
use tidemark_proto::control::internal::GlanceRequest;
use tidemark_proto::control::v1::{ListFlowsResponse, NetworkStatus};
use tidemark_rpc::unix_time;
use tonic::Status;

use crate::board::{BoardHandle, Glance, Marking};
use crate::cluster::Post;
use crate::driver::DriverHandle;
use crate::p4runtime::{Counters, Mandate};

#[derive(Clone)]
pub(crate) struct Views {
    pub driver: DriverHandle,
    pub board: BoardHandle,
    pub counters: Arc<Counters>,
    /// The way to the other controllers, if there can be any.
    pub post: Option<Post>,
    pub mandate: Mandate,
}

pub(crate) fn ending() -> Status {
    Status::unavailable("the controller is ending")
}

impl Views {
    pub async fn flows(&self) -> Result<ListFlowsResponse, Status> {
        let (names, meters) = self.board.ask(|board| board.meters()).await.ok_or_else(ending)?;
        let policed: HashMap<_, _> =
            names.into_iter().zip(self.counters.policed(&meters).await).collect();
        let mut marks: HashMap<_, _> = self.look_around(true).await.into_iter().collect();
        marks.extend(self.marks().await?);
        let mark = move |flow, link: LinkId| marks.get(&(flow, link)).copied();
        let mut listing =
            self.board.ask(|board| board.list_flows(unix_time(), mark)).await.ok_or_else(ending)?;
        for flow in &mut listing.flows {
            flow.policed_packets = policed.get(&flow.name).copied().flatten();
        }
        Ok(listing)
    }

    async fn marks(&self) -> Result<Vec<Marking>, Status> {
        // One link at a time, so that the link loop goes on in between.
        let mut marks = Vec::new();
        for link in self.board.ask(|board| board.links_in_use()).await.ok_or_else(ending)? {
            let of_link = self.driver.look(move |core| Vec::from_iter(core.marks(link))).await;
            let known = |(flow, mark): (_, Option<bool>)| Some(((flow, link), mark?));
            marks.extend(of_link.into_iter().flatten().filter_map(known));
        }
        Ok(marks)
    }

    pub async fn own_glance(&self, marks: bool) -> Result<Glance, Status> {
        let mut glance =
            self.board.ask(|board| board.glance(unix_time())).await.ok_or_else(ending)?;
        if marks {
            glance.marks = self.marks().await?;
        }
        Ok(glance)
    }

    /// Gives the board what the other controllers have seen. Returns their `marks`, if asked to.
    pub async fn look_around(&self, marks: bool) -> Vec<Marking> {
        let Some(post) = &self.post else { return Vec::new() };
        let answers = post.glances(GlanceRequest { marks }).await;
        self.board.ask(|board| board.absorb(answers)).await.unwrap_or_default()
    }

    pub async fn status(&self) -> Result<NetworkStatus, Status> {
        self.look_around(false).await;
        self.status_as_seen().await
    }

    /// Without asking the other controllers again.
    pub async fn status_as_seen(&self) -> Result<NetworkStatus, Status> {
        let mut status = self.board.ask(|board| board.status()).await.ok_or_else(ending)?;
        let ready = (0..).map(SwitchId).zip(&status.switches).filter(|(_, switch)| switch.ready);
        let ready: Vec<_> = ready.map(|(id, _)| id).collect();
        for (switch, causes) in self.counters.by_cause(ready.into_iter()).await {
            status.switches[switch.index()].dropped_packets.extend(causes);
        }
        Ok(status)
    }
}
