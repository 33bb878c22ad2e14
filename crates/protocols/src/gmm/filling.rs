//! The level that fills a link on which groups have flows.

use tidemark_model::Level;

use crate::groups::{fixed, real};

/// A load this near to the room, in bit/s, fills it.
const NEAR: f64 = 0.25;
/// Newton's steps end on the right straight piece after a few tries, but need not.
const NEWTON_STEPS: usize = 16;

/// A level at which `load` takes up `room`, or [`Level::MAX`] if it never does. `load` gives the
/// rate at a level and its slope there, and never falls.
///
/// A link that is full at its `present` level keeps it. Otherwise two links that tie would each
/// find their flows held by the other, and let go of them for ever in turn.
pub(super) fn level_filling(
    room: f64,
    present: Level,
    load: impl Fn(Level) -> (f64, f64),
) -> Level {
    let (mut low, mut high, mut level) = (Level::ZERO, Level::MAX, present);
    for step in 0.. {
        let (taken, slope) = load(level);
        if (taken - room).abs() <= NEAR {
            return level;
        }
        if step == 0 && taken < room && load(high).0 < room - NEAR {
            return high;
        } else if step == 0 && taken > room && load(low).0 >= room {
            return low;
        }
        *(if taken < room { &mut low } else { &mut high }) = level;
        if high.bits() - low.bits() <= 1 {
            break;
        }
        let aim = (slope > 0.0).then(|| fixed(real(level) + (room - taken) / slope));
        let aim = aim.filter(|&aim| step < NEWTON_STEPS && low < aim && aim < high);
        level = aim.unwrap_or_else(|| between(low, high));
    }
    high
}

/// Halves the range of magnitudes while that is wide, and then the range itself.
fn between(low: Level, high: Level) -> Level {
    let (low, high) = (low.bits(), high.bits());
    let halfway = ((low + 1) as f64 * high as f64).sqrt() as u64;
    Level::from_bits(if high / 4 > low + 1 { halfway } else { low.midpoint(high) })
}
