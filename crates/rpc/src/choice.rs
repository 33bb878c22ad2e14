//! Choosing among controllers that share a network.

use std::time::Duration;

use anyhow::Context;
use tidemark_proto::control::internal::Nothing;
use tidemark_proto::control::internal::agents_client::AgentsClient;
use tokio::task::JoinSet;
use tokio::time::{sleep, timeout};
use tonic::transport::{Channel, Endpoint};

/// How long each controller is asked alone, before the next is asked too.
const HEAD_START: Duration = Duration::from_millis(50);
const PING_TIMEOUT: Duration = Duration::from_secs(1);

/// Whether the controller is in touch with its store. An error if it does not answer.
pub async fn is_fit(controller: Channel) -> anyhow::Result<bool> {
    let mut client = AgentsClient::new(controller);
    let answer = timeout(PING_TIMEOUT, client.ping(Nothing {})).await;
    Ok(answer.context("it does not answer")??.into_inner().fit)
}

/// Connects to a controller that is fit, or else to any that answers, and says which it is. Earlier
/// ones are preferred.
pub async fn choose(controllers: &[Endpoint]) -> anyhow::Result<(Channel, bool)> {
    if let [only] = controllers {
        return Ok((only.connect().await?, true));
    }
    let mut asking = JoinSet::new();
    for (place, endpoint) in (0..).zip(controllers.iter().cloned()) {
        asking.spawn(async move {
            sleep(HEAD_START * place).await;
            let channel = timeout(PING_TIMEOUT * 2, endpoint.connect()).await??;
            anyhow::Ok((channel.clone(), is_fit(channel).await?))
        });
    }
    let mut best = Err(anyhow::anyhow!("no controller is running"));
    while let Some(answer) = asking.join_next().await {
        match answer? {
            fit @ Ok((_, true)) => return fit,
            other => best = best.or(other),
        }
    }
    best
}
