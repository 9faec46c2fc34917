//! Asks each bridge on the bus for its state.

use std::time::{Duration, Instant};

use ringbus::status::{ClientStatus, Status};
use ringbus::{Builder, ClientId, Message};

use crate::bridge::status::{self, BridgeStatus, RouteStatus};

#[derive(Debug)]
pub struct BridgeReading {
    pub client: ClientId,
    /// The bridge's status, or the reason why it gave none.
    pub figures: Result<BridgeStatus, String>,
}

/// Every value of [`BridgeReading::state`].
pub const STATES: [&str; 3] = ["connected", "disconnected", "unknown"];

impl BridgeReading {
    pub fn state(&self) -> &'static str {
        let [connected, disconnected, unknown] = STATES;
        match &self.figures {
            Ok(BridgeStatus { server: Some(_), .. }) => connected,
            Ok(_) => disconnected,
            Err(_) => unknown,
        }
    }

    /// Why it is not known to be connected.
    pub fn error(&self) -> Option<&str> {
        self.figures.as_ref().map_or_else(|why| Some(why.as_str()), |it| it.problem.as_deref())
    }

    pub fn routes(&self) -> &[RouteStatus] {
        self.figures.as_ref().map_or(&[], |it| &it.routes)
    }
}

pub fn is_status_service(service: &str) -> bool {
    service.starts_with(status::SERVICE_PREFIX)
}

pub fn query(bus: &Status, timeout: Duration) -> Vec<BridgeReading> {
    let is_bridge = |client: &&ClientStatus| client.name.as_deref() == Some(status::CLIENT_NAME);
    let bridges: Vec<_> = bus.clients.iter().filter(is_bridge).map(|client| client.id).collect();
    if bridges.is_empty() {
        return Vec::new();
    }
    let endpoint = Builder::new().name("ringbus status").answer_timeout(timeout).connect();
    let deadline = Instant::now() + timeout;
    let begin = |&client: &ClientId| {
        let name = status::service(client);
        // Any client could advertise that name, so the bridge must be its only instance.
        let service = bus.services.iter().find(|service| service.name == name);
        if !service.is_some_and(|it| matches!(&it.instances[..], [one] if one.client == client)) {
            return Err("it offers no status: it is starting or draining, is an older version, \
                        or is denied by an access rule"
                .to_owned());
        }
        let endpoint = endpoint.as_ref().map_err(|error| error.message())?;
        let call = endpoint.begin(&name, Message::default().deadline(deadline));
        Ok((endpoint, call.map_err(|error| error.message().to_owned())?))
    };
    let calls: Vec<_> = bridges.iter().map(begin).collect();
    let figures = calls.into_iter().map(|call| {
        let (endpoint, call) = call?;
        let reply = endpoint.wait(call).map_err(|error| error.message().to_owned())?;
        serde_json::from_slice(reply.body()).map_err(|_| "its status cannot be read".to_owned())
    });
    (bridges.iter().zip(figures))
        .map(|(&client, figures)| BridgeReading { client, figures })
        .collect()
}
