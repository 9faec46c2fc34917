//! The hash map for tables whose order decides which task is woken first. In this project's own
//! tests that order is fixed, so that a run of the model test replays.

#[cfg(feature = "faults")]
use foldhash::fast::FixedState as State;
#[cfg(not(feature = "faults"))]
use foldhash::fast::RandomState as State;

pub(super) type HashMap<K, V> = std::collections::HashMap<K, V, State>;
