//! `ringbus bridge`, between private buses and a real nats-server on loopback.

mod calls;
mod cluster;
mod events;
#[expect(dead_code, reason = "it is shared with the operator's tests")]
#[path = "../operate/host.rs"]
mod host;
mod nats;
mod outages;
mod plain;
mod proxy;
mod rig;
mod secrets;
mod slow_links;
mod status;
mod versions;
