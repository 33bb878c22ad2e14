//! Staying on the list of members.

use std::convert::Infallible;
use std::time::{Duration, Instant};

use tidemark_proto::etcd::lease_client::LeaseClient;
use tidemark_proto::etcd::{LeaseGrantRequest, LeaseKeepAliveRequest};
use tonic::{Response, Status};

use crate::client::{Error, Etcd, RETRY, put, with_leader};
use crate::log::MEMBERS;

/// How long a controller stays on the list after it was last heard: the least that etcd allows with
/// its default timers.
pub const LEASE: Duration = Duration::from_secs(2);
const RENEWAL: Duration = Duration::from_millis(400);
/// Short enough that another member can be tried before the lease runs out.
const RENEWAL_TIMEOUT: Duration = Duration::from_millis(700);

impl Etcd {
    /// Keeps `address` on the list, and puts it back whenever it has dropped off. After each try,
    /// `tell` is given the time until which it is sure to stay there, or why the try failed.
    pub async fn stay_member(
        &self,
        address: &str,
        tell: impl Fn(Result<Instant, Error>),
    ) -> Infallible {
        let mut lease = None;
        loop {
            let asked = Instant::now();
            let outcome = match lease {
                Some(id) => self.renew(id).await.map(|alive| alive.then_some(id)),
                None => self.join(address).await.map(Some),
            };
            let pause = if matches!(outcome, Ok(Some(_))) { RENEWAL } else { RETRY };
            match outcome {
                Ok(kept) => {
                    lease = kept;
                    kept.into_iter().for_each(|_| tell(Ok(asked + LEASE)));
                }
                Err(error) => tell(Err(error)),
            }
            tokio::time::sleep(pause).await;
        }
    }

    async fn join(&self, address: &str) -> Result<i64, Error> {
        let request = LeaseGrantRequest { ttl_seconds: LEASE.as_secs() as i64 };
        let grant = |channel| async move {
            LeaseClient::new(channel).lease_grant(with_leader(request)).await
        };
        let id = self.try_once(RENEWAL_TIMEOUT, grant).await?.id;
        self.write(vec![put(self.key(&format!("{MEMBERS}{address}")), Vec::new(), id)]).await?;
        Ok(id)
    }

    /// Returns whether the lease was still there.
    async fn renew(&self, id: i64) -> Result<bool, Error> {
        let renew = |channel| async move {
            let requests = with_leader(tokio_stream::once(LeaseKeepAliveRequest { id }));
            let mut answers =
                LeaseClient::new(channel).lease_keep_alive(requests).await?.into_inner();
            let answer =
                answers.message().await?.ok_or(Status::unavailable("it closed the stream"))?;
            Ok(Response::new(answer.ttl_seconds > 0))
        };
        self.try_once(RENEWAL_TIMEOUT, renew).await
    }
}
