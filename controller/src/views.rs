//! What the services see of the running controller.

use std::collections::HashMap;

use tidemark_model::LinkId;
use tidemark_proto::control::v1::{ListFlowsResponse, NetworkStatus};
use tidemark_rpc::unix_time;
use tonic::Status;

use crate::board::BoardHandle;
use crate::driver::DriverHandle;

#[derive(Clone)]
pub(crate) struct Views {
    pub driver: DriverHandle,
    pub board: BoardHandle,
}

pub(crate) fn ending() -> Status {
    Status::unavailable("the controller is ending")
}

impl Views {
    pub async fn flows(&self) -> Result<ListFlowsResponse, Status> {
        // One link at a time, so that the link loop goes on in between.
        let mut marks = HashMap::new();
        for link in self.board.ask(|board| board.links_in_use()).await.ok_or_else(ending)? {
            let of_link = self.driver.look(move |core| Vec::from_iter(core.marks(link))).await;
            let known = |(flow, mark): (_, Option<bool>)| Some(((flow, link), mark?));
            marks.extend(of_link.into_iter().flatten().filter_map(known));
        }
        let mark = move |flow, link: LinkId| marks.get(&(flow, link)).copied();
        self.board.ask(|board| board.list_flows(unix_time(), mark)).await.ok_or_else(ending)
    }

    pub async fn status(&self) -> Result<NetworkStatus, Status> {
        self.board.ask(|board| board.status()).await.ok_or_else(ending)
    }
}
