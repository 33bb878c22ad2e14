//! A flow on one route: its entries in the switches, and its ends in the hosts.

use std::time::Duration;

use tidemark_core::SwitchSlot;
use tidemark_model::{LinkId, Pattern, Terms};
use tidemark_protocols::wire::FlowId;
use tidemark_protocols::{Cell, Endpoint, Hop, Pace, Pacer, Slot, Source};

use super::agenda::Alarm;

/// A flow at one of its links.
#[derive(Clone, Copy)]
pub struct Crossing {
    pub link: LinkId,
    /// In the link's own registers.
    pub slot: Slot,
    pub switch_slot: SwitchSlot,
    pub cell: Option<Cell>,
}

pub struct Flow {
    pub path: Box<[Crossing]>,
    /// As admitted.
    pub terms: Terms,
    pub lends: bool,
    pub background: bool,
    /// Indexes the trace's flows.
    pub trace: u32,
    pub role: Role,
    pub pacer: Pacer,
    pub frame_alarm: Alarm,
    pub stopped: bool,
    pub silent: bool,
}

pub enum Role {
    /// Its hosts have had no orders yet.
    Waiting,
    Sharing(Ends),
    Background {
        pattern: Box<Pattern>,
        since: Duration,
    },
}

pub struct Ends {
    pub source: Box<dyn Source>,
    pub sink: Box<dyn Endpoint>,
    pub pace: Pace,
    pub alarm: Alarm,
}

impl Flow {
    pub fn hop(&self, flow: FlowId, index: u8) -> Hop {
        let Crossing { slot, cell, .. } = self.path[usize::from(index)];
        let plain = Hop::plain(flow, slot, [index, self.path.len() as u8], self.terms);
        Hop { lends: self.lends, cell, ..plain }
    }
}

/// By id. The controller counts them up from 1.
#[derive(Default)]
pub struct Flows(Vec<Option<Box<Flow>>>);

impl Flows {
    #[inline]
    pub fn get(&self, id: FlowId) -> Option<&Flow> {
        self.0.get(id.0 as usize)?.as_deref()
    }

    #[inline]
    pub fn get_mut(&mut self, id: FlowId) -> Option<&mut Flow> {
        self.0.get_mut(id.0 as usize)?.as_deref_mut()
    }

    /// The flow's ends, unless they are silent.
    #[inline]
    pub fn ends(&mut self, id: FlowId) -> Option<&mut Ends> {
        match self.get_mut(id)? {
            Flow { role: Role::Sharing(ends), silent: false, .. } => Some(ends),
            _ => None,
        }
    }

    pub fn entry(&mut self, id: FlowId) -> &mut Option<Box<Flow>> {
        if self.0.len() <= id.0 as usize {
            self.0.resize_with(id.0 as usize + 1, || None);
        }
        &mut self.0[id.0 as usize]
    }

    pub fn ids(&self) -> Vec<FlowId> {
        (0..self.0.len() as u32).map(FlowId).filter(|&id| self.get(id).is_some()).collect()
    }
}
