//! What comes back from the bus. An error can hold these, so none of them can fail.

pub(crate) mod body;
mod delivery;
mod reply;

pub use body::Body;
pub use delivery::Delivery;
pub use reply::{Call, Piece, Reply};
