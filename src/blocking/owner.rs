//! How a stream, a conversation or a queue keeps its endpoint: by borrowing it, or by sharing it.

use std::ops::Deref;
use std::rc::Rc;

use super::Endpoint;
use crate::error::{Error, Result};

#[derive(Debug, Clone)]
pub(crate) enum EndpointRef<'e> {
    Borrowed(&'e Endpoint),
    Shared(Rc<Endpoint>),
}

impl EndpointRef<'_> {
    /// A share in `endpoint`, which must be the one that this refers to.
    pub fn share(&self, endpoint: &Rc<Endpoint>) -> Result<EndpointRef<'static>> {
        match std::ptr::eq::<Endpoint>(&**self, &**endpoint) {
            true => Ok(EndpointRef::Shared(endpoint.clone())),
            false => Err(Error::invalid("the handle is another endpoint's")),
        }
    }
}

impl Deref for EndpointRef<'_> {
    type Target = Endpoint;

    fn deref(&self) -> &Endpoint {
        match self {
            Self::Borrowed(endpoint) => endpoint,
            Self::Shared(endpoint) => endpoint,
        }
    }
}
