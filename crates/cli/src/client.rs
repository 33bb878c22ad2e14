//! Reaching a running network.

use std::path::Path;
use std::process::ExitCode;
use std::time::{Duration, Instant};

use anyhow::{anyhow, bail, ensure};
use tidemark_emulator::{Record, controller_sockets};
use tidemark_proto::control::v1::control_client::ControlClient;
use tidemark_proto::control::v1::{ApplyRequest, Change};
use tidemark_rpc::{Address, MAX_MESSAGE, Security};
use tonic::transport::Channel;
use tonic::{Code, Response, Status};

use crate::etcd::EtcdArgs;
use crate::exit::bad_input;
use crate::process::block_on;
use crate::socket::SocketArgs;
use crate::tls::TlsArgs;

/// How long to wait for a controller that `up` is starting.
const PATIENCE: Duration = Duration::from_secs(5);

pub type Client = ControlClient<Channel>;

#[derive(clap::Args, Clone, Debug)]
pub struct ClientArgs {
    #[command(flatten)]
    pub socket: SocketArgs,
    /// Use any of these controllers, by their --listen addresses, in place of the socket
    #[arg(long, value_name = "ADDRESS,...", value_delimiter = ',', global = true)]
    #[arg(conflicts_with = "etcd")]
    controller: Vec<Address>,
    #[command(flatten)]
    etcd: EtcdArgs,
    #[command(flatten)]
    tls: TlsArgs,
}

async fn connect_any(addresses: &[Address], security: &Security) -> anyhow::Result<Client> {
    let endpoints = addresses.iter().map(|address| tidemark_rpc::endpoint(address, security));
    let (channel, _) = tidemark_rpc::choose(&endpoints.collect::<Result<Vec<_>, _>>()?).await?;
    Ok(ControlClient::new(channel).max_decoding_message_size(MAX_MESSAGE))
}

/// To the network whose socket is at `path`.
async fn connect_here(path: &Path) -> anyhow::Result<Client> {
    let give_up = Instant::now() + PATIENCE;
    loop {
        let error = match connect_any(&controller_sockets(path), &Security::LocalOnly).await {
            Ok(client) => return Ok(client),
            Err(error) => error.root_cause().to_string(),
        };
        let is_supervised = Record::read(path).is_some_and(|record| record.supervisor().is_some());
        if is_supervised && Instant::now() < give_up {
            tokio::time::sleep(Duration::from_millis(20)).await;
        } else if is_supervised || error.contains("ermission denied") {
            bail!("cannot reach the controller at {}: {error}", path.display());
        } else {
            let hint = if nix::unistd::geteuid().is_root() {
                ""
            } else {
                " (one that was started with sudo needs sudo here too)"
            };
            bail!(
                "no network is running at {}; start one with `tidemark up FILE`{hint}",
                path.display()
            );
        }
    }
}

impl From<SocketArgs> for ClientArgs {
    fn from(socket: SocketArgs) -> Self {
        Self { socket, controller: Vec::new(), etcd: EtcdArgs::default(), tls: TlsArgs::default() }
    }
}

impl ClientArgs {
    /// Whether the network is named otherwise than by its socket.
    pub fn is_remote(&self) -> bool {
        self.etcd.are_given() || !self.controller.is_empty()
    }

    /// The controllers that the options name, or that etcd lists. `None` for those at the socket.
    async fn controllers(&self, security: &Security) -> anyhow::Result<Option<Vec<Address>>> {
        let Some(etcd) = self.etcd.connect(security)? else {
            return Ok(Some(self.controller.clone()).filter(|given| !given.is_empty()));
        };
        let members = match etcd.members().await {
            Ok(members) => members,
            Err(_) if self.socket.path()?.exists() => return Ok(None),
            Err(error) => bail!("{error}; --controller reaches a controller without it"),
        };
        ensure!(!members.is_empty(), "etcd lists no controller under this --etcd-prefix");
        let members = members.iter().map(|member| member.parse().map_err(anyhow::Error::msg));
        members.collect::<Result<_, _>>().map(Some)
    }

    async fn connect(&self) -> anyhow::Result<Client> {
        let security = self.tls.security(self.controller.iter().chain(&self.etcd.etcd))?;
        let Some(addresses) = self.controllers(&security).await? else {
            return connect_here(&self.socket.path()?).await;
        };
        connect_any(&addresses, &security).await.map_err(|error| {
            let addresses = Vec::from_iter(addresses.iter().map(Address::to_string)).join(", ");
            anyhow!("cannot reach a controller at {addresses}: {}", error.root_cause())
        })
    }

    /// Makes one call. One that only reads is `repeatable`, should the controller die under it.
    pub fn call<T>(
        &self,
        repeatable: bool,
        call: impl AsyncFn(Client) -> Result<Response<T>, Status>,
    ) -> anyhow::Result<T> {
        block_on(async {
            let mut answer = call(self.connect().await?).await;
            if repeatable && answer.as_ref().is_err_and(is_lost) {
                answer = call(self.connect().await?).await;
            }
            answer.map(Response::into_inner).map_err(|status| match status.code() {
                Code::InvalidArgument | Code::FailedPrecondition | Code::ResourceExhausted | Code::PermissionDenied => bad_input(status.message()),
                _ if is_lost(&status) && !repeatable => anyhow!("the controller went away before it answered; `tidemark flow ls` shows whether it made the change"),
                _ => anyhow!("{}", status.message()),
            })
        })
    }

    /// Makes all of `changes` or none.
    pub fn apply(&self, changes: &[Change]) -> anyhow::Result<ExitCode> {
        self.call(false, async |mut client| {
            client.apply(ApplyRequest { changes: changes.to_vec() }).await
        })?;
        Ok(ExitCode::SUCCESS)
    }
}

fn is_lost(status: &Status) -> bool {
    matches!(status.code(), Code::Unknown | Code::Unavailable | Code::Cancelled)
}
