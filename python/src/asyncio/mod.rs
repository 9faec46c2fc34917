//! The asyncio front: the library's asynchronous endpoint, with Python's event loop as its executor.
//!
//! `host` joins an endpoint to a loop, and `operation` makes a coroutine of a Rust future. The other
//! modules are the Python classes.

mod endpoint;
mod host;
mod operation;
mod queue;
mod receivers;
mod request;
mod slot;
mod timers;
mod transaction;
mod wakers;

use pyo3::prelude::*;

pub fn register(module: &Bound<'_, PyModule>) -> PyResult<()> {
    let py = module.py();
    module.add_function(wrap_pyfunction!(endpoint::connect_async, module)?)?;
    module.add("AsyncConversation", py.get_type::<receivers::Conversation>())?;
    module.add("AsyncEndpoint", py.get_type::<endpoint::Endpoint>())?;
    module.add("AsyncHeld", py.get_type::<queue::Held>())?;
    module.add("AsyncQueue", py.get_type::<queue::Queue>())?;
    module.add("AsyncRequest", py.get_type::<request::Request>())?;
    module.add("AsyncStream", py.get_type::<receivers::Stream>())?;
    module.add("AsyncSubscription", py.get_type::<receivers::Subscription>())
}
