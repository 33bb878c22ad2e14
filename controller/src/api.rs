//! The control API, and the service for whoever started the network.

use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use tidemark_core::{Error, Event};
use tidemark_model::Topology;
use tidemark_proto::control::internal::peers_server::PeersServer;
use tidemark_proto::control::internal::supervision_server::{Supervision, SupervisionServer};
use tidemark_proto::control::internal::{
    Losses, Noted, Observation, RecordRequest, StartRequest, Started,
};
use tidemark_proto::control::v1::control_server::{Control, ControlServer};
use tidemark_proto::control::v1::{self as api};
use tidemark_rpc::{MAX_MESSAGE, unix_time};
use tokio_stream::StreamExt;
use tokio_stream::wrappers::ReceiverStream;
use tonic::service::Routes;
use tonic::service::interceptor::InterceptedService;
use tonic::{Code, Request, Response, Status};

use crate::access::operators_only;
use crate::agents::{AgentApi, Answers};
use crate::driver::Input;
use crate::requests;
use crate::views::{Views, ending};

/// Requests for changes in a second. A second's worth may come at once.
const MAX_REQUEST_RATE: u32 = 5000;
const MAX_CHANGES: usize = 16_384;

pub(crate) fn all_services(
    views: &Views,
    agents: &Arc<AgentApi>,
    topology: Arc<Topology>,
) -> Routes {
    let budget = Mutex::new(Budget { spent_until: Instant::now() });
    let control = ControlApi { views: views.clone(), topology, budget };
    let control = ControlServer::new(control).max_decoding_message_size(MAX_MESSAGE);
    let peers = PeersServer::new(views.clone()).max_decoding_message_size(MAX_MESSAGE);
    agents
        .routes()
        .add_service(InterceptedService::new(control, operators_only))
        .add_service(InterceptedService::new(peers, operators_only))
        .add_service(SupervisionServer::with_interceptor(views.clone(), operators_only))
}

fn to_status(error: Error) -> Status {
    let code = match error {
        Error::Refused(_)
        | Error::Unsupported(_)
        | Error::ProgramLacks(_)
        | Error::Hosts { .. } => Code::FailedPrecondition,
        Error::SwitchFull { .. } | Error::NetworkFull { .. } | Error::Busy { .. } => {
            Code::ResourceExhausted
        }
        Error::StoreAway(_) => Code::Aborted,
        Error::SwitchRefused { .. } | Error::Store(_) | Error::Diverged { .. } => Code::Internal,
    };
    Status::new(code, error.to_string())
}

struct Budget {
    spent_until: Instant,
}

impl Budget {
    fn spend(&mut self, now: Instant) -> Result<(), Status> {
        let second = Duration::from_secs(1);
        if self.spent_until >= now + second {
            return Err(Status::resource_exhausted(format!(
                "the limit is {MAX_REQUEST_RATE} requests a second; slow down, or put several changes in one request"
            )));
        }
        self.spent_until = self.spent_until.max(now) + second / MAX_REQUEST_RATE;
        Ok(())
    }
}

struct ControlApi {
    views: Views,
    topology: Arc<Topology>,
    budget: Mutex<Budget>,
}

#[tonic::async_trait]
impl Control for ControlApi {
    async fn apply(
        &self,
        request: Request<api::ApplyRequest>,
    ) -> Result<Response<api::ApplyResponse>, Status> {
        self.budget.lock().unwrap_or_else(|poisoned| poisoned.into_inner()).spend(Instant::now())?;
        let request = request.into_inner();
        if request.changes.len() > MAX_CHANGES {
            return Err(Status::resource_exhausted(format!(
                "the limit is {MAX_CHANGES} changes in a request"
            )));
        }
        let changes = requests::to_changes(request, &self.topology)
            .map_err(|error| Status::invalid_argument(error.to_string()))?;
        self.views.driver.request(changes).await.ok_or_else(ending)?.map_err(to_status)?;
        Ok(Response::new(api::ApplyResponse {}))
    }

    async fn list_flows(
        &self,
        _: Request<api::ListFlowsRequest>,
    ) -> Result<Response<api::ListFlowsResponse>, Status> {
        Ok(Response::new(self.views.flows().await?))
    }

    async fn list_groups(
        &self,
        _: Request<api::ListGroupsRequest>,
    ) -> Result<Response<api::ListGroupsResponse>, Status> {
        self.views.look_around(false).await;
        let listing = self.views.board.ask(|board| board.list_flows(unix_time(), |_, _| None));
        let groups = listing.await.ok_or_else(ending)?.groups;
        Ok(Response::new(api::ListGroupsResponse { groups }))
    }

    async fn get_status(
        &self,
        _: Request<api::GetStatusRequest>,
    ) -> Result<Response<api::NetworkStatus>, Status> {
        Ok(Response::new(self.views.status().await?))
    }

    async fn shutdown(
        &self,
        _: Request<api::ShutdownRequest>,
    ) -> Result<Response<api::ShutdownResponse>, Status> {
        self.views.driver.tell(Input::Stop);
        Ok(Response::new(api::ShutdownResponse {}))
    }
}

#[tonic::async_trait]
impl Supervision for Views {
    type RecordStream = Answers<Observation>;

    async fn start(&self, _: Request<StartRequest>) -> Result<Response<Started>, Status> {
        self.driver.tell(Input::Event(Event::Start));
        let mut origin = self.board.ask(|board| board.watch_origin()).await.ok_or_else(ending)?;
        let origin = *origin.wait_for(Option::is_some).await.map_err(|_| ending())?;
        Ok(Response::new(Started { at: origin.unwrap_or_default().as_nanos() as u64 }))
    }

    async fn note_losses(&self, request: Request<Losses>) -> Result<Response<Noted>, Status> {
        self.board.tell(|board| board.losses = request.into_inner());
        Ok(Response::new(Noted {}))
    }

    async fn record(
        &self,
        request: Request<RecordRequest>,
    ) -> Result<Response<Answers<Observation>>, Status> {
        let samples = request.into_inner().samples;
        let observations = self.board.ask(move |board| board.add_recorder(samples)).await;
        let observations = observations.ok_or_else(ending)?;
        Ok(Response::new(Box::pin(ReceiverStream::new(observations).map(Ok))))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn requests_beyond_the_rate_are_refused_until_time_passes() {
        let start = Instant::now();
        let mut budget = Budget { spent_until: start };
        assert_eq!(
            (0..9000).filter(|_| budget.spend(start).is_ok()).count(),
            MAX_REQUEST_RATE as usize
        );
        assert!(budget.spend(start).unwrap_err().message().contains("5000 requests a second"));
        assert!(budget.spend(start + Duration::from_millis(1)).is_ok());
    }
}
