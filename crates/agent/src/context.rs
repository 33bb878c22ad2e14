//! What a host lends to a flow while it acts.

use std::net::Ipv4Addr;
use std::time::Duration;

use tidemark_proto::control::internal::AgentReport;
use tidemark_protocols::Sizing;
use tidemark_shaper::Shaper;

pub(crate) struct Context<'a> {
    pub now: Duration,
    /// `now` as a Unix time.
    pub unix: Duration,
    pub sizing: Sizing,
    pub shapers: &'a mut Shapers,
    pub report: &'a mut AgentReport,
    /// Takes the destination, the UDP port and the payload.
    pub send: &'a mut dyn FnMut(Ipv4Addr, u16, &[u8]),
}

/// The host's shaper, once a flow has needed it.
#[derive(Default)]
pub(crate) struct Shapers(pub Option<Shaper>);

impl Shapers {
    pub fn of(&mut self, ip: Ipv4Addr) -> anyhow::Result<&mut Shaper> {
        match &mut self.0 {
            Some(shaper) => Ok(shaper),
            none => Ok(none.insert(Shaper::new(&tidemark_shaper::interface_with(ip)?)?)),
        }
    }
}
