//! The gRPC services.

use std::pin::Pin;
use std::sync::Mutex;
use std::time::{Duration, Instant};

use tidemark_proto::control::internal::agents_server::{Agents, AgentsServer};
use tidemark_proto::control::internal::supervision_server::{Supervision, SupervisionServer};
use tidemark_proto::control::internal::{
    AgentReport, Observation, Orders, RecordRequest, StartRequest, Started,
};
use tidemark_proto::control::v1::control_server::{Control, ControlServer};
use tidemark_proto::control::v1::{self as api};
use tidemark_rpc::MAX_MESSAGE;
use tokio_stream::wrappers::{ReceiverStream, UnboundedReceiverStream};
use tokio_stream::{Stream, StreamExt};
use tonic::service::Routes;
use tonic::{Request, Response, Status, Streaming};

use crate::core::Shared;
use crate::{MAX_FLOWS, requests};

/// Requests for changes in a second. A second's worth may come at once.
const MAX_REQUEST_RATE: u32 = 5000;
const MAX_CHANGES: usize = 2 * MAX_FLOWS;

type Answers<T> = Pin<Box<dyn Stream<Item = Result<T, Status>> + Send>>;

pub(crate) fn all_services(core: &Shared) -> Routes {
    let control = ControlApi {
        core: core.clone(),
        budget: Mutex::new(Budget { spent_until: Instant::now() }),
    };
    agent_service(core)
        .add_service(ControlServer::new(control).max_decoding_message_size(MAX_MESSAGE))
        .add_service(SupervisionServer::new(core.clone()))
}

pub(crate) fn agent_service(core: &Shared) -> Routes {
    Routes::new(AgentsServer::new(core.clone()).max_decoding_message_size(MAX_MESSAGE))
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
    core: Shared,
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
        let committed = {
            let mut core = self.core.lock();
            let changes = requests::to_changes(request, core.topology());
            core.request(changes.map_err(|error| Status::invalid_argument(error.to_string()))?)?
        };
        committed.await.map_err(|error| Status::internal(error.to_string()))??;
        Ok(Response::new(api::ApplyResponse {}))
    }

    async fn list_flows(
        &self,
        _: Request<api::ListFlowsRequest>,
    ) -> Result<Response<api::ListFlowsResponse>, Status> {
        Ok(Response::new(api::ListFlowsResponse { flows: self.core.lock().list_flows() }))
    }

    async fn get_status(
        &self,
        _: Request<api::GetStatusRequest>,
    ) -> Result<Response<api::NetworkStatus>, Status> {
        Ok(Response::new(self.core.lock().status()))
    }

    async fn shutdown(
        &self,
        _: Request<api::ShutdownRequest>,
    ) -> Result<Response<api::ShutdownResponse>, Status> {
        self.core.lock().end(Ok(()));
        Ok(Response::new(api::ShutdownResponse {}))
    }
}

#[tonic::async_trait]
impl Agents for Shared {
    type AttachStream = Answers<Orders>;

    async fn attach(
        &self,
        request: Request<Streaming<AgentReport>>,
    ) -> Result<Response<Answers<Orders>>, Status> {
        let mut reports = request.into_inner();
        let hello = reports.message().await?.and_then(|report| report.hello);
        let (seat, orders) = self.lock().attach_agent(
            hello.ok_or_else(|| Status::invalid_argument("an agent starts with a hello"))?,
        )?;
        let core = self.clone();
        tokio::spawn(async move {
            while let Ok(Some(report)) = reports.message().await {
                core.lock().handle_agent_report(seat, report);
            }
            core.lock().detach_agent(seat);
        });
        Ok(Response::new(Box::pin(UnboundedReceiverStream::new(orders).map(Ok))))
    }
}

#[tonic::async_trait]
impl Supervision for Shared {
    type RecordStream = Answers<Observation>;

    async fn start(&self, _: Request<StartRequest>) -> Result<Response<Started>, Status> {
        let mut origin = self.lock().unpause();
        let origin = *origin
            .wait_for(Option::is_some)
            .await
            .map_err(|_| Status::unavailable("the controller is ending"))?;
        Ok(Response::new(Started { at: origin.unwrap_or_default().as_nanos() as u64 }))
    }

    async fn record(
        &self,
        request: Request<RecordRequest>,
    ) -> Result<Response<Answers<Observation>>, Status> {
        let observations = self.lock().add_recorder(request.into_inner().samples);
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
