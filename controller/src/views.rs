//! What the services see of the running controller.

use std::collections::HashMap;
use std::sync::Arc;

use tidemark_model::{LinkId, SwitchId};
use tidemark_proto::control::v1::{ListFlowsResponse, NetworkStatus};
use tidemark_rpc::unix_time;
use tonic::Status;

use crate::board::BoardHandle;
use crate::driver::DriverHandle;
use crate::p4runtime::Counters;

#[derive(Clone)]
pub(crate) struct Views {
    pub driver: DriverHandle,
    pub board: BoardHandle,
    pub counters: Arc<Counters>,
}

pub(crate) fn ending() -> Status {
    Status::unavailable("the controller is ending")
}

impl Views {
    pub async fn flows(&self) -> Result<ListFlowsResponse, Status> {
        let (names, meters) = self.board.ask(|board| board.meters()).await.ok_or_else(ending)?;
        let policed: HashMap<_, _> =
            names.into_iter().zip(self.counters.policed(&meters).await).collect();
        // One link at a time, so that the link loop goes on in between.
        let mut marks = HashMap::new();
        for link in self.board.ask(|board| board.links_in_use()).await.ok_or_else(ending)? {
            let of_link = self.driver.look(move |core| Vec::from_iter(core.marks(link))).await;
            let known = |(flow, mark): (_, Option<bool>)| Some(((flow, link), mark?));
            marks.extend(of_link.into_iter().flatten().filter_map(known));
        }
        let mark = move |flow, link: LinkId| marks.get(&(flow, link)).copied();
        let mut listing =
            self.board.ask(|board| board.list_flows(unix_time(), mark)).await.ok_or_else(ending)?;
        for flow in &mut listing.flows {
            flow.policed_packets = policed.get(&flow.name).copied().flatten();
        }
        Ok(listing)
    }

    pub async fn status(&self) -> Result<NetworkStatus, Status> {
        let mut status = self.board.ask(|board| board.status()).await.ok_or_else(ending)?;
        let ready = (0..).map(SwitchId).zip(&status.switches).filter(|(_, switch)| switch.ready);
        let ready: Vec<_> = ready.map(|(id, _)| id).collect();
        for (switch, causes) in self.counters.by_cause(ready.into_iter()).await {
            status.switches[switch.index()].dropped_packets.extend(causes);
        }
        Ok(status)
    }
}
