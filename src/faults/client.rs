//! A client of the supervisor that says what it is told to, and reads only when it is told to.

use std::path::Path;
use std::sync::Arc;

use ringbus_ipc::clock::NEVER;
use ringbus_ipc::fork::Fd;
use ringbus_ipc::socket::Socket;

use super::MockLink;
use crate::error::Error;
use crate::protocol::connection::{Connection, Received};
use crate::protocol::{Address, Change, FromSupervisor, Role, ToSupervisor, dial};

/// See the module.
#[derive(Debug)]
pub struct MockClient(Connection);

impl MockClient {
    /// Connects and says hello.
    pub fn join(directory: &Path) -> Self {
        let mut client = Self(dial::dial(directory).unwrap());
        client.0.queue(&ToSupervisor::hello(None, Some("mock".into()), 0), None);
        assert!(matches!(client.next().0, FromSupervisor::Welcome { .. }));
        client
    }

    /// The socket, for bytes that are no message.
    pub fn socket(&self) -> &Socket {
        self.0.socket()
    }

    fn next(&mut self) -> Received<FromSupervisor> {
        dial::next(&mut self.0, NEVER).unwrap()
    }

    /// Offers `service` under the number 1.
    pub fn advertise(&mut self, service: &str) {
        let advert =
            Change::Advertise { id: 1, name: service.into(), counters: Default::default() };
        self.0.queue(&ToSupervisor::Change(1, advert), None);
        while !matches!(self.next().0, FromSupervisor::Done(1, Ok(()))) {}
    }

    /// Asks where `service` is. Returns false if the socket is full.
    pub fn ask(&mut self, service: &str) -> bool {
        let address = Address::Service(service.into());
        self.0.queue(&ToSupervisor::Resolve { route: 0, address }, None);
        self.0.flush().is_ok() && self.0.backlog() == 0
    }

    /// Sends `fd` as a page of counters.
    pub fn send_counters(&mut self, fd: Fd) {
        self.0.queue(&ToSupervisor::Counters, Some(Arc::new(fd)));
        _ = self.0.flush();
    }

    /// Opens a link to the one instance of `service`, and returns it with the service's number.
    pub fn open(&mut self, service: &str) -> (MockLink, u32) {
        self.ask(service);
        let link = self.link();
        let FromSupervisor::Route { answer: Ok(grant), .. } = self.next().0 else {
            panic!("a route follows its link");
        };
        (link, grant.targets[0].id)
    }

    /// Waits for a link.
    pub fn link(&mut self) -> MockLink {
        loop {
            if let (FromSupervisor::Link { role, .. }, Some(socket)) = self.next() {
                return MockLink::new(socket, role == Role::Opener);
            }
        }
    }

    /// Reads until the supervisor has closed the connection, and returns its reason.
    pub fn refusal(mut self) -> Error {
        loop {
            if let Err(error) = dial::next(&mut self.0, NEVER) {
                return error;
            }
        }
    }
}
