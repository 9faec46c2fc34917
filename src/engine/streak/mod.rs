//! The short way through the engine, for a message that goes where the last one went.
//!
//! Most traffic comes in streaks: the same service, over the same link. What was checked for the
//! first message of a streak holds for the rest, so these functions skip routing and scheduling.
//! Each declines unless all is plain, and the general path then takes over.

mod calling;
mod posting;
mod receiving;
mod serving;

pub(crate) use self::calling::{Outgoing, any_reply, begin, call, reply_to, send};
pub(crate) use self::posting::post;
pub(crate) use self::receiving::notice;
pub(crate) use self::serving::Streak;
