//! What controllers that share a network tell each other.
//!
//! Each has all the contracts, from the store, and runs the link tasks of its own switches. Letters
//! carry the little that a task needs from another controller's switches. They do not pass through
//! the store, so rates keep adapting while that is away. They may be lost, so each is sent again.

use std::sync::Arc;

use serde::{Deserialize, Serialize};
use tidemark_model::{LinkId, SwitchId};
use tidemark_protocols::groups::Note;
use tidemark_protocols::wire::FlowId;

/// Another controller, by its address.
pub type Peer = Arc<str>;

/// What a link tells an outermost group. That goes by name, since controllers number groups apart.
pub type NamedNote = (String, LinkId, Note);

/// From one controller to all the others.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub enum Letter {
    /// Every controller runs every group's task on the same notes, and gives the curves to its own
    /// links.
    Notes(Vec<NamedNote>),
    /// Its switches hold all that follows from the decisions up to this one.
    Applied(u64),
    Health {
        answering: Vec<SwitchId>,
        /// The links over which probes have reached those switches since the last such letter.
        probed: Vec<LinkId>,
        /// The bytes that they have delivered of applications' flows, for those who police them.
        delivered: Vec<(FlowId, u64)>,
    },
}
