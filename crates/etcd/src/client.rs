//! Calls to whichever member of an etcd cluster answers.

use std::sync::Arc;
use std::time::Duration;

use tidemark_proto::etcd::compare::{Outcome, Target, TargetUnion};
use tidemark_proto::etcd::kv_client::KvClient;
use tidemark_proto::etcd::request_op::Request as Op;
use tidemark_proto::etcd::{self as wire, Compare, KeyValue, RequestOp, TxnRequest, TxnResponse};
use tidemark_rpc::{Address, Security};
use tokio::sync::watch;
use tokio::time::{Instant, sleep, timeout};
use tonic::transport::Channel;
use tonic::{Code, Request, Response, Status};

/// How long one member gets to answer, and how long all of them get together. An election takes etcd
/// up to two seconds.
const CALL_TIMEOUT: Duration = Duration::from_millis(1500);
const PATIENCE: Duration = Duration::from_secs(3);
pub(crate) const RETRY: Duration = Duration::from_millis(50);

#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Error {
    /// If a member was `reached`, a write that ends so may still have been made.
    #[error("etcd at {addresses} does not answer: {why}")]
    Away { addresses: String, why: String, reached: bool },
    #[error("etcd refuses: {0}")]
    Refused(String),
    #[error("etcd no longer has the history that this controller missed; start it again")]
    Compacted,
    #[error("etcd's {0} is not as Tidemark left it")]
    Damaged(String),
}

/// One network's keys in one cluster.
#[derive(Clone)]
pub struct Etcd {
    channels: Arc<[Channel]>,
    /// Counts the moves from one member to the next.
    turn: watch::Sender<usize>,
    addresses: Arc<str>,
    prefix: Arc<str>,
}

impl Etcd {
    /// It connects when it is first used, and must be made inside a runtime.
    pub fn new(addresses: &[Address], security: &Security, prefix: &str) -> anyhow::Result<Self> {
        anyhow::ensure!(!addresses.is_empty(), "etcd needs an address");
        let channel =
            |address| anyhow::Ok(tidemark_rpc::endpoint(address, security)?.connect_lazy());
        Ok(Self {
            channels: addresses.iter().map(channel).collect::<Result<_, _>>()?,
            turn: watch::Sender::new(0),
            addresses: Vec::from_iter(addresses.iter().map(Address::to_string)).join(",").into(),
            prefix: format!("{}/", prefix.trim_end_matches('/')).into(),
        })
    }

    pub(crate) fn key(&self, name: &str) -> Vec<u8> {
        format!("{}{name}", self.prefix).into()
    }

    /// What follows `folder` in a key.
    pub(crate) fn name_in<'a>(&self, folder: &str, key: &'a [u8]) -> Option<&'a str> {
        str::from_utf8(key.strip_prefix(&self.key(folder)[..])?).ok()
    }

    /// The range of keys that start with `folder`.
    pub(crate) fn all_in(&self, folder: &str) -> [Vec<u8>; 2] {
        [self.key(folder), [self.key(folder), vec![0xff]].concat()]
    }

    /// The member whose turn it is, and a receiver that changes when that ends.
    pub(crate) fn member(&self) -> (Channel, watch::Receiver<usize>) {
        let mut turn = self.turn.subscribe();
        let channel = self.channels[*turn.borrow_and_update() % self.channels.len()].clone();
        (channel, turn)
    }

    /// Moves on to the next member, unless another caller has done so since `turn`.
    pub(crate) fn pass_turn(&self, turn: &watch::Receiver<usize>) {
        if turn.has_changed().is_ok_and(|changed| !changed) {
            self.turn.send_modify(|turn| *turn += 1);
        }
    }

    /// Makes a call once, to one member.
    pub(crate) async fn try_once<T, F>(
        &self,
        limit: Duration,
        call: impl Fn(Channel) -> F,
    ) -> Result<T, Error>
    where
        F: Future<Output = Result<Response<T>, Status>>,
    {
        let (channel, turn) = self.member();
        let mut reached = true;
        let why = match timeout(limit, call(channel)).await {
            Ok(Ok(response)) => return Ok(response.into_inner()),
            Ok(Err(status)) if is_refusal(status.code()) => {
                return Err(Error::Refused(status.message().to_owned()));
            }
            Ok(Err(status)) => match std::error::Error::source(&status) {
                Some(_) => {
                    let error = anyhow::Error::new(status);
                    reached = !error.chain().any(|cause| cause.is::<tonic::ConnectError>());
                    error.root_cause().to_string()
                }
                None => status.message().to_owned(),
            },
            Err(_) => "it takes too long".to_owned(),
        };
        self.pass_turn(&turn);
        Err(Error::Away { addresses: self.addresses.to_string(), why, reached })
    }

    /// Makes a call that does no harm if it is made twice.
    pub(crate) async fn call<T, F>(&self, call: impl Fn(Channel) -> F) -> Result<T, Error>
    where
        F: Future<Output = Result<Response<T>, Status>>,
    {
        let (give_up, mut any_reached) = (Instant::now() + PATIENCE, false);
        loop {
            let mut outcome = self.try_once(CALL_TIMEOUT, &call).await;
            if let Err(Error::Away { reached, .. }) = &mut outcome {
                any_reached |= *reached;
                *reached = any_reached;
            }
            match outcome {
                Err(Error::Away { .. }) if Instant::now() < give_up => sleep(RETRY).await,
                outcome => return outcome,
            }
        }
    }

    /// The keys in a range as they were at `revision`, or now for 0, and the present revision.
    pub(crate) async fn read(
        &self,
        [key, range_end]: [Vec<u8>; 2],
        revision: i64,
    ) -> Result<(Vec<KeyValue>, i64), Error> {
        let request = &wire::RangeRequest { key, range_end, revision };
        let read = |channel| async move { kv(channel).range(with_leader(request.clone())).await };
        let response = self.call(read).await?;
        Ok((response.kvs, response.header.map_or(0, |header| header.revision)))
    }

    pub(crate) async fn transact(&self, request: &TxnRequest) -> Result<TxnResponse, Error> {
        self.call(|channel| async move { kv(channel).txn(with_leader(request.clone())).await })
            .await
    }

    /// Makes `success`, whatever the keys hold.
    pub(crate) async fn write(&self, success: Vec<RequestOp>) -> Result<(), Error> {
        self.transact(&TxnRequest { success, ..TxnRequest::default() }).await.map(drop)
    }
}

fn kv(channel: Channel) -> KvClient<Channel> {
    KvClient::new(channel).max_decoding_message_size(usize::MAX)
}

fn is_refusal(code: Code) -> bool {
    use Code::*;
    matches!(
        code,
        InvalidArgument
            | NotFound
            | OutOfRange
            | PermissionDenied
            | ResourceExhausted
            | Unauthenticated
            | Unimplemented
    )
}

/// A member that is cut off from the others then says so, rather than stay silent.
pub(crate) fn with_leader<T>(message: T) -> Request<T> {
    let mut request = Request::new(message);
    request.metadata_mut().insert("hasleader", tonic::metadata::MetadataValue::from_static("true"));
    request
}

pub(crate) fn put(key: Vec<u8>, value: Vec<u8>, lease: i64) -> RequestOp {
    RequestOp { request: Some(Op::RequestPut(wire::PutRequest { key, value, lease })) }
}

pub(crate) fn get(key: Vec<u8>) -> RequestOp {
    RequestOp { request: Some(Op::RequestRange(wire::RangeRequest { key, ..Default::default() })) }
}

pub(crate) fn delete([key, range_end]: [Vec<u8>; 2]) -> RequestOp {
    RequestOp { request: Some(Op::RequestDeleteRange(wire::DeleteRangeRequest { key, range_end })) }
}

pub(crate) fn value_is(key: Vec<u8>, result: Outcome, value: Vec<u8>) -> Compare {
    let target_union = Some(TargetUnion::Value(value));
    Compare { result: result.into(), target: Target::Value.into(), key, target_union }
}

pub(crate) fn is_absent(key: Vec<u8>) -> Compare {
    Compare { key, target_union: Some(TargetUnion::Version(0)), ..Compare::default() }
}
