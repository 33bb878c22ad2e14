//! What a host lends to a flow while it acts.

use std::net::Ipv4Addr;
use std::time::Duration;

use tidemark_proto::control::internal::AgentReport;
use tidemark_protocols::Sizing;

use crate::shaping::Shaping;

pub(crate) struct Context<'a> {
    pub now: Duration,
    /// `now` as a Unix time.
    pub unix: Duration,
    pub sizing: Sizing,
    pub shaping: &'a mut Shaping,
    pub report: &'a mut AgentReport,
    /// Takes the destination, the UDP port and the payload.
    pub send: &'a mut dyn FnMut(Ipv4Addr, u16, &[u8]),
}
