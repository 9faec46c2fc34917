//! What is sent and what is received.

pub(crate) mod body;
mod delivery;
mod notice;
pub(crate) mod outgoing;
mod reply;
mod typed;

pub use body::Body;
pub use delivery::Delivery;
pub use notice::{Filter, Mode, Notice, NoticeKind, Subscribe, Subscription};
pub use outgoing::{Buffer, Message};
pub use reply::{Call, Piece, Reply};
pub use typed::Typed;
