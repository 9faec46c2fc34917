//! The shared memory that an endpoint makes: how much it may have, its buffers and its counters.

pub(crate) mod budget;
pub(crate) mod counters;
pub(crate) mod pool;
