//! Why a request was not carried out.

use tidemark_model::Refusal;
use tidemark_protocols::Unsupported;

fn program_lacks(usage: &str) -> String {
    format!("this P4 program cannot honour {usage}; start from this release's, with `tidemark p4`")
}

#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Error {
    /// It would overbook a link, or names something that is not there.
    #[error(transparent)]
    Refused(#[from] Refusal),
    #[error(transparent)]
    Unsupported(#[from] Unsupported),
    #[error("{}", program_lacks(.0))]
    ProgramLacks(String),
    #[error("flow {flow}: {why}")]
    Hosts { flow: String, why: String },
    #[error("the limit is {limit} flows on a switch, and switch {switch} would have more")]
    SwitchFull { switch: String, limit: u32 },
    #[error(
        "the limit is {limit} flows in the whole network with this P4 program; one that is compiled \
         with this release's includes takes that many on each switch"
    )]
    NetworkFull { limit: u32 },
    #[error("{waiting} changes are waiting for a slow switch or disk; try again later")]
    Busy { waiting: usize },
    #[error("switch {switch}: {reason}; the request changed nothing")]
    SwitchRefused { switch: String, reason: String },
    #[error("{0}; the request changed nothing, and the flows keep their shares")]
    StoreAway(String),
    /// The only error after which the request may have taken effect.
    #[error("the change could not be stored for certain: {0}; a listing will show whether it was")]
    Store(String),
    #[error(
        "the shared log's decision {number} does not fit what this controller knows: {refusal}"
    )]
    Diverged { number: u64, refusal: Refusal },
}

/// Why a decision is not known to be stored.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum StoreError {
    /// Another controller's decision has taken its number.
    Overtaken,
    /// It was not stored.
    Refused(String),
    /// It may have been stored, or may yet be.
    Unsure(String),
}
