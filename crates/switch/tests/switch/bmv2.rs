//! Runs `simple_switch_grpc`. Frames come and go by its gRPC data plane, which needs no root, loses
//! nothing, and carries frames that are too short for a real interface.

use std::net::{SocketAddr, TcpListener};
use std::process::{Child, Command, Stdio};
use std::time::Duration;

use tokio::sync::mpsc::unbounded_channel;
use tokio_stream::Stream;
use tokio_stream::wrappers::UnboundedReceiverStream;
use tonic::client::Grpc;
use tonic::transport::Channel;
use tonic::{Request, Status, Streaming};

use crate::client::{DEVICE, Target, connect};

const PROGRAM: &str = "simple_switch_grpc";

/// The request and the response of `p4.bm.DataplaneInterface/PacketStream`.
#[derive(Clone, prost::Message)]
struct Frame {
    #[prost(uint64, tag = "2")]
    device_id: u64,
    #[prost(uint32, tag = "3")]
    port: u32,
    #[prost(bytes = "vec", tag = "4")]
    packet: Vec<u8>,
}

pub struct Bmv2(Child);

impl Drop for Bmv2 {
    fn drop(&mut self) {
        _ = self.0.kill();
        _ = self.0.wait();
    }
}

/// Says that the test is skipped if it is not.
pub fn is_installed() -> bool {
    Command::new(PROGRAM).arg("--version").output().inspect_err(|_| crate::skip(PROGRAM)).is_ok()
}

async fn open(
    grpc: &mut Grpc<Channel>,
    frames: impl Stream<Item = Frame> + Send + 'static,
) -> Result<Streaming<Frame>, Status> {
    grpc.ready().await.map_err(|error| Status::from_error(error.into()))?;
    let request = Request::new(frames);
    let path = "/p4.bm.DataplaneInterface/PacketStream".parse().unwrap();
    Ok(grpc.streaming(request, path, tonic_prost::ProstCodec::default()).await?.into_inner())
}

pub async fn start() -> (Bmv2, Target) {
    let listeners = [(); 2].map(|()| TcpListener::bind("127.0.0.1:0").unwrap());
    let [address, data_plane]: [SocketAddr; 2] = listeners.map(|it| it.local_addr().unwrap());
    let arguments = format!(
        "--no-p4 --device-id {DEVICE} -- --cpu-port 510 --grpc-server-addr {address} --dp-grpc-server-addr {data_plane}"
    );
    let mut command = Command::new(PROGRAM);
    let process = Bmv2(
        command
            .args(arguments.split(' '))
            .stdout(Stdio::null())
            .stderr(Stdio::null())
            .spawn()
            .unwrap(),
    );

    // The P4Runtime server is the last thing that it starts.
    connect(address).await;
    let mut grpc = Grpc::new(connect(data_plane).await);
    let (frames, queue) = unbounded_channel();
    let (sender, outputs) = unbounded_channel();
    tokio::spawn(async move {
        // It refuses streams until a pipeline has been pushed.
        while open(&mut grpc, tokio_stream::empty()).await.is_err() {
            tokio::time::sleep(Duration::from_millis(20)).await;
        }
        let Ok(mut response) = open(&mut grpc, UnboundedReceiverStream::new(queue)).await else {
            return;
        };
        while let Ok(Some(frame)) = response.message().await {
            _ = sender.send((frame.port as u16, frame.packet));
        }
    });
    let inject = move |port: u16, packet| {
        frames.send(Frame { device_id: DEVICE, port: port.into(), packet }).unwrap()
    };
    (process, Target { address, inject: Box::new(inject), outputs })
}
