//! The P4Runtime calls.

use std::sync::MutexGuard;

use prost::Message;
use tidemark_proto::google::rpc;
use tidemark_proto::p4::v1::get_forwarding_pipeline_config_request::ResponseType;
use tidemark_proto::p4::v1::p4_runtime_server::P4Runtime;
use tidemark_proto::p4::v1::set_forwarding_pipeline_config_request::Action;
use tidemark_proto::p4::v1::write_request::Atomicity;
use tidemark_proto::p4::v1::{
    self, CapabilitiesRequest, CapabilitiesResponse, ForwardingPipelineConfig,
    GetForwardingPipelineConfigRequest, GetForwardingPipelineConfigResponse, ReadRequest,
    ReadResponse, SetForwardingPipelineConfigRequest, SetForwardingPipelineConfigResponse,
    StreamMessageRequest, StreamMessageResponse, Uint128, WriteRequest, WriteResponse,
    stream_message_request,
};
use tokio::sync::{mpsc, watch};
use tokio_stream::wrappers::ReceiverStream;
use tonic::{Code, Request, Response, Status, Streaming};

use super::election::{BACKLOG, Stream};
use super::{Loaded, State, Switch};
use crate::{Device, LoadError};

type Result<T> = std::result::Result<T, Status>;

/// The version that BMv2 reports.
const API_VERSION: &str = "1.3.0";
/// Keeps each response far below the 4 MB that clients accept.
const ENTITIES_PER_RESPONSE: usize = 1000;

#[tonic::async_trait]
impl P4Runtime for Switch {
    type StreamChannelStream = ReceiverStream<Result<StreamMessageResponse>>;
    type ReadStream = tokio_stream::Iter<std::vec::IntoIter<Result<ReadResponse>>>;

    async fn capabilities(
        &self,
        _: Request<CapabilitiesRequest>,
    ) -> Result<Response<CapabilitiesResponse>> {
        Ok(Response::new(CapabilitiesResponse { p4runtime_api_version: API_VERSION.into() }))
    }

    async fn stream_channel(
        &self,
        request: Request<Streaming<StreamMessageRequest>>,
    ) -> Result<Response<Self::StreamChannelStream>> {
        let (stream, responses) = mpsc::channel(BACKLOG);
        let (switch, restarts) = (self.clone(), self.0.restarts.subscribe());
        tokio::spawn(async move {
            let outcome = switch.converse(request.into_inner(), &stream, restarts).await;
            switch.state().election.leave(&stream);
            if let Err(status) = outcome {
                _ = stream.send(Err(status)).await;
            }
        });
        Ok(Response::new(ReceiverStream::new(responses)))
    }

    async fn set_forwarding_pipeline_config(
        &self,
        request: Request<SetForwardingPipelineConfigRequest>,
    ) -> Result<Response<SetForwardingPipelineConfigResponse>> {
        let switch = self.clone();
        // Loading takes long enough to hold up the other tasks of a thread.
        let loading =
            tokio::task::spawn_blocking(move || switch.set_pipeline(request.into_inner()));
        loading.await.map_err(|error| Status::internal(error.to_string()))??;
        Ok(Response::new(SetForwardingPipelineConfigResponse {}))
    }

    async fn get_forwarding_pipeline_config(
        &self,
        request: Request<GetForwardingPipelineConfigRequest>,
    ) -> Result<Response<GetForwardingPipelineConfigResponse>> {
        let request = request.into_inner();
        let mut state = self.state_of(request.device_id)?;
        let held = &state.newest()?.config;
        let mut config = ForwardingPipelineConfig { cookie: held.cookie, ..Default::default() };
        if matches!(request.response_type(), ResponseType::All | ResponseType::P4infoAndCookie) {
            config.p4info.clone_from(&held.p4info);
        }
        if matches!(
            request.response_type(),
            ResponseType::All | ResponseType::DeviceConfigAndCookie
        ) {
            config.p4_device_config.clone_from(&held.p4_device_config);
        }
        Ok(Response::new(GetForwardingPipelineConfigResponse { config: Some(config) }))
    }

    async fn write(&self, request: Request<WriteRequest>) -> Result<Response<WriteResponse>> {
        let request = request.into_inner();
        let mut state = self.state_for_primary(request.device_id, request.election_id)?;
        let device = &mut state.newest()?.device;
        if request.atomicity != i32::from(Atomicity::ContinueOnError) {
            return Err(Status::unimplemented("batches are not atomic"));
        }
        let outcomes: Vec<_> =
            request.updates.iter().map(|update| device.write(update).err()).collect();
        if outcomes.iter().any(Option::is_some) {
            return Err(batch_failure(&outcomes));
        }
        Ok(Response::new(WriteResponse {}))
    }

    async fn read(&self, request: Request<ReadRequest>) -> Result<Response<Self::ReadStream>> {
        let request = request.into_inner();
        let mut state = self.state_of(request.device_id)?;
        let device = &state.newest()?.device;
        let found = request
            .entities
            .iter()
            .map(|filter| device.read(filter))
            .collect::<Result<Vec<_>>>()?;
        drop(state);

        let mut entities = found.into_iter().flatten().peekable();
        let mut responses = Vec::new();
        while responses.is_empty() || entities.peek().is_some() {
            responses.push(Ok(ReadResponse {
                entities: entities.by_ref().take(ENTITIES_PER_RESPONSE).collect(),
            }));
        }
        Ok(Response::new(tokio_stream::iter(responses)))
    }
}

impl Switch {
    fn state_of(&self, device_id: u64) -> Result<MutexGuard<'_, State>> {
        if device_id != self.0.device_id {
            return Err(Status::not_found(format!(
                "this is device {}, not {device_id}",
                self.0.device_id
            )));
        }
        Ok(self.state())
    }

    fn state_for_primary(
        &self,
        device_id: u64,
        election_id: Option<Uint128>,
    ) -> Result<MutexGuard<'_, State>> {
        let state = self.state_of(device_id)?;
        state.election.authorize(election_id)?;
        Ok(state)
    }

    /// Serves one controller's stream until it ends.
    async fn converse(
        &self,
        mut requests: Streaming<StreamMessageRequest>,
        stream: &Stream,
        mut restarts: watch::Receiver<()>,
    ) -> Result<()> {
        loop {
            let request = tokio::select! {
                biased;
                _ = restarts.changed() => return Err(Status::unavailable("the switch has restarted")),
                request = requests.message() => request?,
                () = stream.closed() => None,
            };
            let Some(request) = request else { return Ok(()) };
            match request.update {
                Some(stream_message_request::Update::Arbitration(bid)) => {
                    self.state_of(bid.device_id)?.election.bid(stream, bid.election_id)?;
                }
                // As in BMv2, a backup's packet and a malformed one are dropped without a word.
                Some(stream_message_request::Update::Packet(packet)) => {
                    let mut state = self.state();
                    if state.election.is_primary(stream)
                        && let Some(Ok(frame)) =
                            state.running.as_ref().map(|it| it.device.frame_of(&packet))
                    {
                        self.process(&mut state, self.0.cpu_port, &frame);
                    }
                }
                None => {}
            }
        }
    }

    fn set_pipeline(&self, request: SetForwardingPipelineConfigRequest) -> Result<()> {
        let action = request.action();
        let state = || self.state_for_primary(request.device_id, request.election_id);
        drop(state()?);
        let loaded = match action {
            Action::Unspecified => {
                return Err(Status::invalid_argument("the request has no action"));
            }
            Action::ReconcileAndCommit => {
                return Err(Status::unimplemented("entries cannot be kept across a push"));
            }
            Action::Commit => None,
            _ => Some(self.load(request.config.unwrap_or_default())?),
        };

        // The election may have changed while the program was loading.
        let mut state = state()?;
        let mut loaded = loaded
            .or_else(|| state.staged.take())
            .ok_or_else(|| Status::failed_precondition("no pipeline has been saved"))?;
        match action {
            Action::Verify => {}
            Action::VerifyAndSave => state.staged = Some(loaded),
            _ => {
                loaded.device.activate().map_err(|error| Status::internal(error.to_string()))?;
                (state.running, state.staged) = (Some(loaded), None);
            }
        }
        Ok(())
    }

    fn load(&self, config: ForwardingPipelineConfig) -> Result<Loaded> {
        let p4info = config
            .p4info
            .as_ref()
            .ok_or_else(|| Status::invalid_argument("the config has no P4Info"))?;
        let refused = |error: LoadError| Status::invalid_argument(error.to_string());
        let mut device = Device::load(&config.p4_device_config, p4info).map_err(refused)?;
        if let Some(backend) = &self.0.backend {
            device
                .offload(|program, memory| backend.load(program, memory, &config))
                .map_err(refused)?;
        }
        Ok(Loaded { device, config })
    }
}

/// UNKNOWN, with the outcome of every update in its details.
fn batch_failure(outcomes: &[Option<Status>]) -> Status {
    let detail = |outcome: &Option<Status>| {
        let error = outcome.as_ref().map_or_else(v1::Error::default, |status| v1::Error {
            canonical_code: status.code().into(),
            message: status.message().into(),
            ..Default::default()
        });
        prost_types::Any {
            type_url: "type.googleapis.com/p4.v1.Error".into(),
            value: error.encode_to_vec(),
        }
    };
    let message =
        format!("{} of {} updates failed", outcomes.iter().flatten().count(), outcomes.len());
    let status = rpc::Status {
        code: Code::Unknown.into(),
        message,
        details: outcomes.iter().map(detail).collect(),
    };
    Status::with_details(Code::Unknown, &status.message, status.encode_to_vec().into())
}
