//! MR-ASAP as sections 3.3 to 3.5 of its paper print it, for the tests of our repairs to fail on.
//! It knows no weights. Where it would divide by zero, R stays as it was.

use std::sync::LazyLock;
use std::time::Duration;

use tidemark_model::{Rate, Terms};
use tidemark_protocols::message::Body;
use tidemark_protocols::wire::{FlowId, Rm};
use tidemark_protocols::{
    DataPlane, Endpoint, Feature, FlowSetup, Hop, Message, Protocol, Source, Verdict,
};

const TERMINATED: i64 = -1;
const NEW: i64 = -2;
const AT_MINIMUM: i64 = -3;

/// Where the paper's fields are in an RM packet's words. CR is its ACR.
const OLD_ACR: usize = 0;
const BID: usize = 1;
const OLD_BID: usize = 2;
/// A copy of ER that the first switch does not raise to the flow's minimum.
const ER: usize = 3;

/// The controller's part is ours: the first value of its command is C.
pub fn mr_asap() -> &'static Protocol {
    static PRINTED: LazyLock<Protocol> = LazyLock::new(|| Protocol {
        source: |setup| Box::new(EndSystem::new(setup)),
        data_plane: |_| Box::new(Port::default()),
        lacks: &[Feature::Weights, Feature::Groups, Feature::Lending],
        ..*crate::protocol("mr-asap")
    });
    &PRINTED
}

struct EndSystem {
    flow: FlowId,
    terms: Terms,
    interval: Duration,
    next_send: Option<Duration>,
    acr: Rate,
    bid: i64,
    old: (Rate, i64),
}

impl EndSystem {
    fn new(setup: &FlowSetup) -> Self {
        Self {
            flow: setup.flow,
            terms: setup.terms,
            interval: setup.pace.interval,
            next_send: Some(setup.now),
            acr: setup.terms.min,
            bid: NEW,
            old: (Rate::ZERO, 0),
        }
    }
}

impl Endpoint for EndSystem {
    fn handle_packet(&mut self, _now: Duration, rm: Rm) {
        if self.bid != TERMINATED {
            self.bid = if rm.words[ER] < self.terms.min.bps() {
                AT_MINIMUM
            } else {
                rm.words[BID].cast_signed()
            };
            self.acr = self.terms.clamp(rm.er);
        }
    }

    fn poll_transmit(&mut self, now: Duration) -> Option<Rm> {
        self.next_send.filter(|&at| at <= now)?;
        self.next_send = (self.bid != TERMINATED).then_some(now + self.interval);
        let words = [self.old.0.bps(), self.bid.cast_unsigned(), self.old.1.cast_unsigned(), 0];
        if self.bid == NEW {
            self.bid = 0;
        }
        self.old = (self.acr, self.bid);
        Some(Rm { flow: self.flow, cr: self.acr, er: self.terms.peak, words, ..Rm::default() })
    }

    fn deadline(&self) -> Option<Duration> {
        self.next_send
    }
}

impl Source for EndSystem {
    fn set_terms(&mut self, _now: Duration, terms: Terms) {
        self.terms = terms;
    }

    fn stop(&mut self, now: Duration) {
        (self.bid, self.next_send) = (TERMINATED, Some(now));
    }

    fn allowed_rate(&self) -> Rate {
        self.acr
    }
}

/// Table 2.
#[derive(Default)]
struct Port {
    c: i64,
    fc: i64,
    fm: i64,
    n: i64,
    nc: i64,
    nm: i64,
    r: i64,
}

impl Port {
    /// Cases 1 to 12 each take a flow out under its old BID, and put it in under its new one.
    fn count(&mut self, sign: i64, here: i64, bid: i64, acr: i64) {
        if bid == TERMINATED {
            return;
        }
        self.n += sign;
        if bid == AT_MINIMUM {
            (self.nm, self.fm) = (self.nm + sign, self.fm + sign * acr);
        } else if bid != here {
            (self.nc, self.fc) = (self.nc + sign, self.fc + sign * acr);
        }
    }

    /// Steps B to E.
    fn updated_r(&self) -> Option<i64> {
        let Self { c, fc, fm, n, nc, nm, .. } = *self;
        if n != nc + nm {
            Some((c - fc - fm) / (n - nc - nm))
        } else if nm == 0 {
            c.checked_div(n).filter(|_| fc > c)
        } else if fm + fc > c {
            Some(fc.checked_div(nc)?.min(c.checked_div(n)?).min((c - fm) / nc))
        } else {
            (fm + fc < c).then_some(fm / nm)
        }
    }
}

impl DataPlane for Port {
    fn forward(&mut self, hop: &Hop, rm: &mut Rm) -> Verdict {
        let (here, words) = (i64::from(hop.index) + 1, rm.words.map(u64::cast_signed));
        self.count(1, here, words[BID], rm.cr.bps().cast_signed());
        let r = if words[BID] == NEW {
            self.c.checked_div(self.n)
        } else {
            self.count(-1, here, words[OLD_BID], words[OLD_ACR]);
            self.updated_r()
        };
        self.r = r.unwrap_or(self.r);
        // The destination's part, of clearing the BID.
        if hop.index + 1 == hop.hops {
            rm.words[BID] = 0;
        }
        Verdict::Pass
    }

    fn backward(&mut self, hop: &Hop, rm: &mut Rm) -> Verdict {
        let r = Rate::from_bps(self.r.max(0).cast_unsigned());
        if rm.er >= r {
            (rm.er, rm.words[BID]) = (r, u64::from(hop.index) + 1);
        }
        rm.words[ER] = rm.er.bps();
        Verdict::Pass
    }

    fn command(&mut self, _hop: Option<&Hop>, command: &mut Message) -> Option<Body> {
        self.c = command.body.words[0].cast_signed();
        None
    }

    fn state_bytes(&self, _flows: usize) -> usize {
        size_of::<Self>()
    }
}
