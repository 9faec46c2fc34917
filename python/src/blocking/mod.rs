//! The blocking front. `session` guards an endpoint, and the other modules are its Python classes.

mod calls;
mod endpoint;
mod events;
mod owned;
mod queue;
mod request;
mod session;
mod streams;
mod transaction;

use pyo3::prelude::*;

pub fn register(module: &Bound<'_, PyModule>) -> PyResult<()> {
    module.add_function(wrap_pyfunction!(endpoint::connect, module)?)?;
    module.add_class::<calls::Call>()?;
    module.add_class::<endpoint::Endpoint>()?;
    module.add_class::<events::Subscription>()?;
    module.add_class::<queue::Held>()?;
    module.add_class::<queue::Queue>()?;
    module.add_class::<request::Request>()?;
    module.add_class::<streams::Conversation>()?;
    module.add_class::<streams::Stream>()
}
