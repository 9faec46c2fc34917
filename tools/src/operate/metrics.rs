//! The supervisor's metrics listener. A port that is busy at boot must not keep the bus down.

use std::net::SocketAddr;
use std::sync::{Arc, OnceLock, Weak};
use std::thread;
use std::time::Duration;

use ringbus::Result;

use crate::observe::Listener;

const RETRY_PERIOD: Duration = Duration::from_secs(1);

/// Serves, or keeps trying to, until it is dropped.
pub struct Metrics {
    /// As the file gives it.
    pub address: SocketAddr,
    _listener: Arc<OnceLock<Listener>>,
}

impl Metrics {
    /// Fails if the address cannot be had now.
    pub fn bind(address: SocketAddr) -> Result<Self> {
        Ok(Self { address, _listener: Arc::new(listen(address)?.into()) })
    }

    /// Keeps trying in the background if the address cannot be had now.
    pub fn bind_or_retry(address: SocketAddr) -> Result<Self> {
        Self::bind(address).or_else(|error| {
            tracing::warn!("{error}; trying again every second");
            let listener = Arc::default();
            let slot = Arc::downgrade(&listener);
            thread::Builder::new()
                .name("metrics-retry".into())
                .spawn(move || retry(address, &slot))?;
            Ok(Self { address, _listener: listener })
        })
    }
}

fn listen(address: SocketAddr) -> Result<Listener> {
    Listener::bind(address).inspect(|it| tracing::info!("serving metrics at {}", it.url()))
}

fn retry(address: SocketAddr, slot: &Weak<OnceLock<Listener>>) {
    loop {
        thread::sleep(RETRY_PERIOD);
        let Some(slot) = slot.upgrade() else { return };
        if let Ok(listener) = listen(address) {
            _ = slot.set(listener);
            return;
        }
    }
}
