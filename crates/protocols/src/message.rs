//! What the controller and a switch say to each other: commands go out as packet-outs, and reports
//! come in as packet-ins.
//!
//! Each kind has a type of its own, declared with [`messages!`](crate::messages). On the way it is
//! a [`Body`]: an op and three words, which is all that the P4 programs' two headers carry.

use std::time::Duration;

use tidemark_model::{Level, Rate};

/// What kind a message is. Those from 16 up belong to the protocol.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Op(pub u8);

/// A command or a report of any kind, as it travels.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Body {
    pub op: Op,
    pub words: [u64; 3],
}

impl Body {
    /// `None` if it is of another kind.
    pub fn parse<M: Kind>(self) -> Option<M> {
        (self.op == M::OP).then(|| M::from_words(self.words))
    }
}

/// A kind of command or report.
pub trait Kind: Into<Body> {
    const OP: Op;

    fn from_words(words: [u64; 3]) -> Self;
}

/// A field of a message. Every word stands for some value, so no message can fail to parse.
pub trait Word {
    fn parse(word: u64) -> Self;
    fn emit(self) -> u64;
}

impl Word for u64 {
    fn parse(word: u64) -> Self {
        word
    }

    fn emit(self) -> u64 {
        self
    }
}

impl Word for bool {
    fn parse(word: u64) -> Self {
        word == 1
    }

    fn emit(self) -> u64 {
        self.into()
    }
}

impl Word for Rate {
    fn parse(word: u64) -> Self {
        Self::from_bps(word).min(Self::MAX)
    }

    fn emit(self) -> u64 {
        self.bps()
    }
}

impl Word for Level {
    fn parse(word: u64) -> Self {
        Self::from_bits(word)
    }

    fn emit(self) -> u64 {
        self.bits()
    }
}

/// In microseconds, as a switch's clock counts.
impl Word for Duration {
    fn parse(word: u64) -> Self {
        Self::from_micros(word)
    }

    fn emit(self) -> u64 {
        self.as_micros() as u64
    }
}

/// Declares kinds of message: each one's op, and up to three fields in the order of the words. An
/// answer has the op of its command.
#[macro_export]
macro_rules! messages {
    ($($(#[$doc:meta])* $visible:vis struct $name:ident = $op:literal {
        $($(#[$field_doc:meta])* $field:ident: $type:ty),* $(,)?
    })*) => {$(
        $(#[$doc])*
        #[derive(Clone, Copy, Debug, PartialEq, Eq)]
        $visible struct $name {
            $($(#[$field_doc])* pub $field: $type),*
        }

        impl $crate::message::Kind for $name {
            const OP: $crate::message::Op = $crate::message::Op($op);

            fn from_words(words: [u64; 3]) -> Self {
                let [$($field,)* ..] = words;
                Self { $($field: $crate::message::Word::parse($field)),* }
            }
        }

        impl From<$name> for $crate::message::Body {
            fn from($name { $($field),* }: $name) -> Self {
                let [a, b, c, ..] = [$($crate::message::Word::emit($field),)* 0, 0, 0];
                Self { op: $crate::message::Op($op), words: [a, b, c] }
            }
        }
    )*};
}

// What every P4 program understands, whatever its protocol: see `p4/include/messages.p4`.
messages! {
    /// Command: only sends the packet that comes with it.
    pub struct SendPacket = 0 {}

    /// Command, answered by [`ByteCounts`].
    pub struct Sample = 1 {}

    /// A link's running totals.
    pub struct ByteCounts = 1 {
        /// Of flows' data. If the command named a flow, what that flow has delivered.
        data: u64,
        background: u64,
        /// By the switch's clock, so that delays on the way add no error to a rate.
        at: Duration,
    }

    /// Command, answered by [`Swept`]: which of 64 flows have sent RM packets since the last sweep?
    pub struct Sweep = 2 {
        /// The flows are those in the slots from 64 times this.
        word: u64,
    }

    /// One bit for each of those flows.
    pub struct Swept = 2 {
        word: u64,
        /// An RM packet came from the source.
        heard: u64,
        /// None came back from the destination. Only a flow's first switch can tell.
        unanswered: u64,
    }

    /// Command to a flow's first switch, which reports a [`Grant`] that lies outside the range.
    pub struct Police = 3 {
        /// Unless this is 0, the switch also answers at once.
        low: Rate,
        high: Rate,
        /// Links take the flow to want this much, however little its source asks for.
        floor: Rate,
    }

    /// The rate that a flow's source was last told.
    pub struct Grant = 3 {
        rate: Rate,
        /// In an answer, the command's `low`. Otherwise 0.
        answers: Rate,
    }

    /// Command to send a probe over a link, and the report that one has arrived.
    pub struct Probe = 4 {}
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn fields_fill_the_words_in_order_and_only_their_own_op_parses() {
        let grant = Grant { rate: Rate::from_bps(7), answers: Rate::from_bps(9) };
        let body = Body::from(grant);
        assert_eq!(body, Body { op: Op(3), words: [7, 9, 0] });
        assert_eq!((body.parse(), body.parse::<Swept>()), (Some(grant), None));
    }
}
