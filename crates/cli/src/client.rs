//! Reaching a running network.

use std::path::PathBuf;
use std::process::ExitCode;
use std::time::{Duration, Instant};

use anyhow::{anyhow, bail};
use tidemark_emulator::Record;
use tidemark_proto::control::v1::control_client::ControlClient;
use tidemark_proto::control::v1::{ApplyRequest, Change};
use tidemark_rpc::{Address, MAX_MESSAGE, Security};
use tonic::transport::Channel;
use tonic::{Code, Response, Status};

use crate::exit::bad_input;
use crate::process::block_on;

/// How long to wait for a controller that `up` is starting.
const PATIENCE: Duration = Duration::from_secs(5);

pub type Client = ControlClient<Channel>;

#[derive(clap::Args, Clone, Debug)]
pub struct SocketArgs {
    /// The network's socket, if you run more than one network
    #[arg(long, value_name = "PATH", env = "TIDEMARK_SOCKET", global = true)]
    pub socket: Option<PathBuf>,
}

impl SocketArgs {
    pub fn path(&self) -> anyhow::Result<PathBuf> {
        match &self.socket {
            Some(path) => Ok(std::path::absolute(path)?),
            None => tidemark_emulator::default_socket(),
        }
    }

    pub async fn connect(&self) -> anyhow::Result<Client> {
        let (path, give_up) = (self.path()?, Instant::now() + PATIENCE);
        let endpoint = tidemark_rpc::endpoint(&Address::Unix(path.clone()), &Security::LocalOnly)?;
        loop {
            let error = match endpoint.connect().await {
                Ok(channel) => {
                    return Ok(ControlClient::new(channel).max_decoding_message_size(MAX_MESSAGE));
                }
                Err(error) => anyhow!(error).root_cause().to_string(),
            };
            let is_supervised =
                Record::read(&path).is_some_and(|record| record.supervisor().is_some());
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
                Code::InvalidArgument | Code::FailedPrecondition | Code::ResourceExhausted => bad_input(status.message()),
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
