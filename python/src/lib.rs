//! The extension module `ringbus._native`: a thin front on the Rust library.
//!
//! `blocking` wraps the blocking endpoint, and `asyncio` drives the asynchronous one from Python's
//! event loop. The other modules hold what the two share. The types are in `ringbus/_native.pyi`.

mod arguments;
mod asyncio;
mod blocking;
mod errors;
mod finalizing;
mod forking;
mod interpreter;
mod logs;
mod memory;
mod outgoing;
mod queue;
mod received;
mod request;
mod transaction;

use pyo3::prelude::*;

#[pymodule(gil_used = true)]
fn _native(module: &Bound<'_, PyModule>) -> PyResult<()> {
    logs::install();
    forking::install(module.py())?;
    module.add("__version__", env!("CARGO_PKG_VERSION"))?;
    module.add_class::<memory::Buffer>()?;
    module.add_class::<outgoing::Message>()?;
    module.add_class::<received::Delivery>()?;
    module.add_class::<received::Notice>()?;
    module.add_class::<received::Received>()?;
    module.add_class::<received::Reply>()?;
    module.add_class::<request::BaseRequest>()?;
    module.add_class::<transaction::Transaction>()?;
    blocking::register(module)?;
    asyncio::register(module)?;
    // PyO3 lists everything there, but what is public is for the package's modules to say.
    module.delattr("__all__")
}
