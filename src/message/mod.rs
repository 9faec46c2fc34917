//! Messages to send, notices, and typed bodies.

pub(crate) mod data;
mod headers;
mod membership;
mod notice;
pub(crate) mod outgoing;
pub(crate) mod typed;

pub use headers::Headers;
pub use notice::{Filter, Mode, Notice, NoticeKind, Subscribe, Subscription};
pub use outgoing::{Buffer, Message};
pub use typed::Typed;
