//! A bare P4Runtime client, and an embedded switch for it to talk to.

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use prost::Message;
use tidemark_p4::Pipeline;
use tidemark_proto::google::rpc;
use tidemark_proto::p4::v1::p4_runtime_client::P4RuntimeClient;
use tidemark_proto::p4::v1::set_forwarding_pipeline_config_request::Action;
use tidemark_proto::p4::v1::stream_message_request::Update as Request;
use tidemark_proto::p4::v1::stream_message_response::Update as Response;
use tidemark_proto::p4::v1::*;
use tidemark_switch::{CPU_PORT, Output, Switch};
use tokio::sync::mpsc::{UnboundedReceiver, UnboundedSender, unbounded_channel};
use tokio_stream::wrappers::UnboundedReceiverStream;
use tonic::transport::server::TcpIncoming;
use tonic::transport::{Channel, Server};
use tonic::{Code, Status, Streaming};

pub const DEVICE: u64 = 1;

/// Only a test that is failing waits this long.
pub const PATIENCE: Duration = Duration::from_secs(30);

pub async fn soon<T>(future: impl Future<Output = T>) -> T {
    tokio::time::timeout(PATIENCE, future).await.expect("no answer came")
}

/// A switch of either kind.
pub struct Target {
    pub address: SocketAddr,
    pub inject: Box<dyn Fn(u16, Vec<u8>)>,
    pub outputs: UnboundedReceiver<(u16, Vec<u8>)>,
}

pub fn embedded() -> (Switch, Target) {
    serve(|output| Switch::new(DEVICE, CPU_PORT, output))
}

pub fn serve(make: impl FnOnce(Output) -> Switch) -> (Switch, Target) {
    let (sender, outputs) = unbounded_channel();
    let switch = make(Arc::new(move |port, frame| _ = sender.send((port, frame.to_vec()))));
    let incoming = TcpIncoming::bind(([127, 0, 0, 1], 0).into()).unwrap().with_nodelay(Some(true));
    let address = incoming.local_addr().unwrap();
    tokio::spawn(Server::builder().serve_with_incoming(switch.service(), incoming));
    let handle = switch.clone();
    (
        switch,
        Target {
            address,
            inject: Box::new(move |port, frame| handle.receive(port, &frame)),
            outputs,
        },
    )
}

pub async fn connect(address: SocketAddr) -> Channel {
    let endpoint = Channel::from_shared(format!("http://{address}")).unwrap();
    soon(async {
        loop {
            match endpoint.connect().await {
                Ok(channel) => return channel,
                Err(_) => tokio::time::sleep(Duration::from_millis(20)).await,
            }
        }
    })
    .await
}

pub struct Client {
    pub rpc: P4RuntimeClient<Channel>,
    election_id: Option<Uint128>,
    requests: UnboundedSender<StreamMessageRequest>,
    responses: Streaming<StreamMessageResponse>,
}

impl Client {
    /// Bids in the election. The outcome is the first message.
    pub async fn new(address: SocketAddr, election_id: u64) -> Result<Self, Status> {
        let mut rpc = P4RuntimeClient::new(connect(address).await);
        let election_id = Some(Uint128 { high: 0, low: election_id });
        let (requests, queue) = unbounded_channel();
        let bid = MasterArbitrationUpdate { device_id: DEVICE, election_id, ..Default::default() };
        requests.send(StreamMessageRequest { update: Some(Request::Arbitration(bid)) }).unwrap();
        let responses =
            soon(rpc.stream_channel(UnboundedReceiverStream::new(queue))).await?.into_inner();
        Ok(Self { rpc, election_id, requests, responses })
    }

    /// The only controller, with its pipeline pushed.
    pub async fn primary(address: SocketAddr, pipeline: &Pipeline) -> Self {
        let mut client = Self::new(address, 10).await.unwrap();
        assert_eq!(client.standing().await.unwrap(), (Code::Ok, 10));
        client.push(Action::VerifyAndCommit, pipeline).await.unwrap();
        client
    }

    async fn next(&mut self) -> Result<Response, Status> {
        Ok(soon(self.responses.message()).await?.unwrap().update.unwrap())
    }

    /// The next message, which must tell of an election: our status, and the primary's id.
    pub async fn standing(&mut self) -> Result<(Code, u64), Status> {
        match self.next().await? {
            Response::Arbitration(it) => {
                Ok((it.status.unwrap().code.into(), it.election_id.unwrap().low))
            }
            other => panic!("expected news of the election, not {other:?}"),
        }
    }

    pub async fn packet_in(&mut self) -> PacketIn {
        match self.next().await.unwrap() {
            Response::Packet(packet) => packet,
            other => panic!("expected a packet, not {other:?}"),
        }
    }

    pub fn packet_out(&self, packet: PacketOut) {
        self.requests.send(StreamMessageRequest { update: Some(Request::Packet(packet)) }).unwrap();
    }

    pub async fn push(&mut self, action: Action, pipeline: &Pipeline) -> Result<(), Status> {
        let request = SetForwardingPipelineConfigRequest {
            device_id: DEVICE,
            election_id: self.election_id,
            action: action.into(),
            config: Some(pipeline.config()),
        };
        self.rpc.set_forwarding_pipeline_config(request).await.map(drop)
    }

    pub async fn cookie(&mut self) -> Result<u64, Code> {
        let response_type = get_forwarding_pipeline_config_request::ResponseType::CookieOnly.into();
        let request = GetForwardingPipelineConfigRequest { device_id: DEVICE, response_type };
        let response =
            self.rpc.get_forwarding_pipeline_config(request).await.map_err(|it| it.code())?;
        Ok(response.into_inner().config.unwrap().cookie.unwrap().cookie)
    }

    /// How each update ended, unless the request as a whole was refused.
    pub async fn write(&mut self, updates: &[Update]) -> Result<Vec<Code>, Code> {
        let election_id = self.election_id;
        let request = WriteRequest {
            device_id: DEVICE,
            election_id,
            updates: updates.to_vec(),
            atomicity: 0,
        };
        match self.rpc.write(request).await {
            Ok(_) => Ok(vec![Code::Ok; updates.len()]),
            Err(status) if status.code() == Code::Unknown => {
                let details = rpc::Status::decode(status.details()).unwrap().details;
                Ok(details
                    .iter()
                    .map(|any| Error::decode(&any.value[..]).unwrap().canonical_code.into())
                    .collect())
            }
            Err(status) => Err(status.code()),
        }
    }

    pub async fn read(&mut self, filter: entity::Entity) -> Result<Vec<Entity>, Code> {
        let request =
            ReadRequest { device_id: DEVICE, entities: vec![Entity { entity: Some(filter) }] };
        let mut responses = self.rpc.read(request).await.map_err(|it| it.code())?.into_inner();
        let mut entities = Vec::new();
        while let Some(response) = responses.message().await.map_err(|it| it.code())? {
            entities.extend(response.entities);
        }
        Ok(entities)
    }
}

pub fn update(kind: update::Type, entity: entity::Entity) -> Update {
    Update { r#type: kind.into(), entity: Some(Entity { entity: Some(entity) }) }
}

pub fn clone_session(session_id: u32, ports: &[u16]) -> entity::Entity {
    let replica = |&port: &u16| Replica {
        port_kind: Some(replica::PortKind::EgressPort(port.into())),
        instance: 1,
    };
    let session = CloneSessionEntry {
        session_id,
        replicas: ports.iter().map(replica).collect(),
        ..Default::default()
    };
    let r#type = Some(packet_replication_engine_entry::Type::CloneSessionEntry(session));
    entity::Entity::PacketReplicationEngineEntry(PacketReplicationEngineEntry { r#type })
}

/// A packet-out with the first fields of `command_t`.
pub fn command(fields: &[u128], payload: Vec<u8>) -> PacketOut {
    let field = |(&value, metadata_id)| PacketMetadata {
        metadata_id,
        value: tidemark_proto::bytestring::encode(value),
    };
    PacketOut { payload, metadata: fields.iter().zip(1..).map(field).collect() }
}
