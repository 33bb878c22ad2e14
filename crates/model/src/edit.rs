//! Everything that can be done to a network.

use serde::{Deserialize, Serialize};

use crate::{FlowSpec, FlowUpdate, GroupSpec, GroupUpdate, LinkId, Rate, Sharing, SharingUpdate};

/// A change to a flow or a link. This list is closed, and [`Edit`] has the rest.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Change {
    /// A flow starts.
    Add(FlowSpec),
    /// A flow gets a new contract or demand.
    Set(FlowUpdate),
    /// The flow of this name stops.
    Remove(String),
    /// For both directions.
    Capacity {
        /// Either direction of the link.
        link: LinkId,
        /// What flows share from now on.
        capacity: Rate,
    },
    /// For both directions.
    LinkState {
        /// Either direction of the link.
        link: LinkId,
        /// False when the link fails, and true when it works again.
        up: bool,
    },
}

/// A [`Change`], or something that a `Change` cannot say. Its serial form reads a `Change`'s.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
#[non_exhaustive]
pub enum Edit {
    /// Adds a flow that lends or is in a group. [`Edit::add_flow`] makes it.
    AddSharing(FlowSpec, Sharing),
    /// Changes a flow's contract and its sharing in one step. [`Edit::set_flow`] makes it.
    SetSharing(FlowUpdate, SharingUpdate),
    /// Makes a group, as yet without members.
    AddGroup(GroupSpec),
    /// Gives a group a new contract, or moves it to another.
    SetGroup(GroupUpdate),
    /// Removes the group of this name.
    RemoveGroup(String),
    /// A change that involves no group and no lending.
    #[serde(untagged)]
    Plain(Change),
}

impl From<Change> for Edit {
    fn from(change: Change) -> Self {
        Self::Plain(change)
    }
}

impl Edit {
    /// The edit that adds a flow: a plain one, if that can say it.
    pub fn add_flow(spec: FlowSpec, sharing: Sharing) -> Self {
        if sharing.is_plain() { Change::Add(spec).into() } else { Self::AddSharing(spec, sharing) }
    }

    /// The edit that changes a flow: a plain one, if that can say it.
    pub fn set_flow(update: FlowUpdate, sharing: SharingUpdate) -> Self {
        if sharing.is_empty() {
            Change::Set(update).into()
        } else {
            Self::SetSharing(update, sharing)
        }
    }

    /// The flow that it adds, if it adds one.
    pub fn added_flow(&self) -> Option<(&FlowSpec, &Sharing)> {
        match self {
            Self::Plain(Change::Add(spec)) => Some((spec, const { &Sharing::PLAIN })),
            Self::AddSharing(spec, sharing) => Some((spec, sharing)),
            _ => None,
        }
    }

    /// The flow that it changes, if it changes one.
    pub fn flow_update(&self) -> Option<(&FlowUpdate, &SharingUpdate)> {
        match self {
            Self::Plain(Change::Set(update)) => {
                Some((update, const { &SharingUpdate { group: None, lend: None } }))
            }
            Self::SetSharing(update, sharing) => Some((update, sharing)),
            _ => None,
        }
    }

    /// The name of the flow that it adds, changes or removes.
    pub fn flow_name(&self) -> Option<&str> {
        match self {
            Self::Plain(Change::Add(spec)) | Self::AddSharing(spec, _) => Some(&spec.name),
            Self::Plain(Change::Set(update)) | Self::SetSharing(update, _) => Some(&update.name),
            Self::Plain(Change::Remove(name)) => Some(name),
            _ => None,
        }
    }

    /// The name of the group that it adds, changes or removes.
    pub fn group_name(&self) -> Option<&str> {
        match self {
            Self::AddGroup(GroupSpec { name, .. })
            | Self::SetGroup(GroupUpdate { name, .. })
            | Self::RemoveGroup(name) => Some(name),
            _ => None,
        }
    }

    /// Whether it makes a flow or a group lend.
    pub fn lends(&self) -> bool {
        match self {
            Self::AddSharing(_, sharing) | Self::AddGroup(GroupSpec { sharing, .. }) => {
                sharing.lend
            }
            Self::SetSharing(_, sharing) | Self::SetGroup(GroupUpdate { sharing, .. }) => {
                sharing.lend == Some(true)
            }
            Self::RemoveGroup(_) | Self::Plain(_) => false,
        }
    }
}
