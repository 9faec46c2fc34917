//! What one benchmark program can measure, and how it starts itself as a worker.

use crate::transport::{self, Transport};

/// The transports that a program can measure.
pub struct Suite {
    pub(crate) arguments: &'static [&'static str],
    pub(crate) allocations: Option<fn() -> u64>,
    /// The cases to run when none is asked for, or `None` for all.
    pub(crate) default_cases: Option<&'static [&'static str]>,
    transports: Vec<&'static dyn Transport>,
}

impl Suite {
    /// ringbus, Unix sockets and the floor. Workers are this same program, started with
    /// `arguments` and then a flag of [`Options`](crate::Options), which must lead it to
    /// [`run`](Self::run) on an equal suite.
    pub fn new(arguments: &'static [&'static str]) -> Self {
        let transports = transport::BUILT_IN.to_vec();
        Self { arguments, allocations: None, default_cases: None, transports }
    }

    /// Adds a transport, which then takes part in the cases that name it.
    #[must_use]
    pub fn with(mut self, transport: &'static dyn Transport) -> Self {
        self.transports.push(transport);
        self
    }

    /// Runs only these cases, and briefly, unless the options ask for others.
    #[must_use]
    pub fn by_default(self, cases: &'static [&'static str]) -> Self {
        Self { default_cases: Some(cases), ..self }
    }

    /// Supplies the number of allocations that the process has made so far.
    #[must_use]
    pub fn counting_allocations(self, count: fn() -> u64) -> Self {
        Self { allocations: Some(count), ..self }
    }

    pub(crate) fn transport(&self, name: &str) -> Option<&'static dyn Transport> {
        self.transports.iter().copied().find(|transport| transport.name() == name)
    }
}
