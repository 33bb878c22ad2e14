//! Groups, reached without a view of the whole network.
//!
//! Each outermost group has a task, which knows its members and the level at which each is held.
//! It sends each link that they cross a [`Curve`]: what they would take there at each level. A link
//! finds the level that fills it, and writes back. A member's rate depends only on siblings that
//! are held at lower levels, so the lowest bottleneck settles first, as it does without groups.
//!
//! The tasks share nothing. All that passes between them is plain data, which must arrive in order
//! but may take any time.

mod curve;
mod plan;
mod task;

use tidemark_model::{Group, Level, Rate};

use crate::wire::FlowId;
pub use curve::{Curve, Point};
pub use plan::{Branch, Member};
pub use task::GroupTask;

/// A group, for as long as it exists.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct GroupId(pub u64);

/// The group that a flow is a member of, and the outermost group above it, which may be the same.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Lineage {
    pub own: GroupId,
    pub outermost: GroupId,
}

impl From<&Group> for GroupId {
    fn from(group: &Group) -> Self {
        Self(group.serial)
    }
}

impl Lineage {
    /// From the groups above something, the nearest first. `None` if there are none.
    pub fn of<'a>(above: impl Iterator<Item = &'a Group>) -> Option<Self> {
        let mut above = above.map(GroupId::from);
        let own = above.next()?;
        Some(Self { own, outermost: above.last().unwrap_or(own) })
    }
}

/// What a link tells the task of an outermost group.
#[derive(Clone, Copy, Debug, PartialEq, Eq, serde::Serialize, serde::Deserialize)]
pub enum Note {
    /// The link holds its flows at this level, which is [`Level::MAX`] while it has room. A new
    /// task says this once it has told all that its switch knew.
    Holds(Level),
    /// A flow that starts at the link asks for this much. `None` while it sends no RM packets.
    Asks(FlowId, Option<Rate>),
}

/// A [`Level`] in bit/s for each millionth of weight.
pub(crate) fn real(level: Level) -> f64 {
    level.bits() as f64 / ONE
}

/// The least [`Level`] that is not below `level`.
pub(crate) fn fixed(level: f64) -> Level {
    Level::from_bits((level * ONE).ceil() as u64)
}

const ONE: f64 = (1_u64 << 32) as f64;
