//! One interface over the blocking and the tokio front, so that each scenario is written once.

use std::collections::HashMap;
use std::pin::pin;
use std::time::Duration;

use ringbus::{Body, Buffer, Builder, ClientId, Delivery, Message, Mode, Piece, Reply};

use crate::{LONG, POLL, Result};

#[derive(Debug, Clone, Copy)]
pub enum Front {
    Blocking,
    Tokio,
}

pub enum Client {
    Blocking(Box<ringbus::Endpoint>),
    Tokio(ringbus::tokio::Endpoint),
}

/// Calls a method that both fronts have.
macro_rules! either {
    ($client:ident.$method:ident($($argument:expr),*)) => {
        match $client {
            Self::Blocking(endpoint) => endpoint.$method($($argument),*),
            Self::Tokio(endpoint) => endpoint.$method($($argument),*).await,
        }
    };
}

impl Client {
    pub async fn connect(front: Front, name: &str) -> Result<Self> {
        let builder = Builder::new().name(name).answer_timeout(LONG).wait_for_supervisor(LONG);
        Ok(match front {
            Front::Blocking => Self::Blocking(Box::new(builder.connect()?)),
            Front::Tokio => Self::Tokio(ringbus::tokio::Endpoint::connect(&builder).await?),
        })
    }

    pub fn id(&self) -> ClientId {
        match self {
            Self::Blocking(endpoint) => endpoint.id(),
            Self::Tokio(endpoint) => endpoint.id(),
        }
    }

    pub async fn wait_for_service(&self, service: &str) -> Result {
        either!(self.wait_for_service(service, LONG))
    }

    pub async fn call(&self, service: &str, request: impl Into<Message<'_>>) -> Result<Reply> {
        either!(self.call(service, request))
    }

    pub async fn call_timeout(&self, service: &str, body: &str, time: Duration) -> Result<Reply> {
        either!(self.call_timeout(service, body, time))
    }

    pub async fn call_typed(&self, service: &str, request: u64) -> Result<u64> {
        either!(self.call_typed(service, &request))
    }

    pub async fn send(&self, service: &str, request: Message<'_>) -> Result {
        either!(self.send(service, request))
    }

    pub async fn flush(&self) -> Result {
        either!(self.flush(LONG))
    }

    pub async fn borrow(&self, service: &str, len: usize) -> Result<Buffer> {
        either!(self.borrow(service, len))
    }

    pub async fn borrow_event(&self, event: &str, len: usize) -> Result<Buffer> {
        either!(self.borrow_event(event, len))
    }

    pub async fn post(&self, event: &str, body: Message<'_>) -> Result<Delivery> {
        either!(self.post(event, body))
    }

    pub async fn notify(&self, to: ClientId, notice: Message<'_>, mode: Mode) -> Result<Delivery> {
        either!(self.notify(to, notice, mode))
    }

    pub async fn broadcast(&self, name: &str, notice: Message<'_>, mode: Mode) -> Result<Delivery> {
        either!(self.broadcast(Some(name), notice, mode))
    }

    /// Has all the calls in flight at once. Returns the replies in the order of the requests.
    pub async fn call_all(
        &self,
        service: &str,
        requests: impl Iterator<Item = Message<'static>>,
    ) -> Result<Vec<Reply>> {
        let mut replies = Vec::new();
        match self {
            Self::Blocking(endpoint) => {
                let calls = requests.map(|request| endpoint.begin(service, request));
                let calls = calls.collect::<Result<Vec<_>>>()?;
                let outcomes = calls.iter().map(|_| endpoint.wait_any());
                let mut outcomes = outcomes.collect::<Result<HashMap<_, _>>>()?;
                for call in calls {
                    replies.push(outcomes.remove(&call).expect("a call has no outcome")?);
                }
            }
            Self::Tokio(endpoint) => {
                let spawn = |request| {
                    let (endpoint, service) = (endpoint.clone(), service.to_owned());
                    tokio::spawn(async move { endpoint.call(&service, request).await })
                };
                for task in requests.map(spawn).collect::<Vec<_>>() {
                    replies.push(task.await.unwrap()?);
                }
            }
        }
        Ok(replies)
    }

    /// Begins a call, and cancels it once `is_due` holds. The call must not end before that.
    pub async fn cancel_when(
        &self,
        service: &str,
        body: &str,
        is_due: impl Fn() -> bool,
    ) -> Result<Option<ringbus::Outcome>> {
        match self {
            Self::Blocking(endpoint) => {
                let call = endpoint.begin(service, body)?;
                while !is_due() {
                    assert!(endpoint.wait_timeout(call, POLL)?.is_none());
                }
                endpoint.cancel(call).map(Some)
            }
            // Dropping the future cancels the call, and reports no outcome.
            Self::Tokio(endpoint) => {
                let mut call = pin!(endpoint.call(service, body));
                loop {
                    assert!(tokio::time::timeout(POLL, &mut call).await.is_err());
                    if is_due() {
                        return Ok(None);
                    }
                }
            }
        }
    }

    /// Reads a stream into `pieces`, and returns how it ended.
    pub async fn stream(
        &self,
        service: &str,
        request: Message<'_>,
        pieces: &mut Vec<u64>,
    ) -> Result<Reply> {
        let mut note = |piece: Body| pieces.push(crate::payload::number(&piece));
        match self {
            Self::Blocking(endpoint) => {
                let mut stream = endpoint.stream(service, request)?;
                while let Piece::Data(piece) = stream.receive()? {
                    note(piece);
                }
                stream.finish()
            }
            Self::Tokio(endpoint) => {
                let mut stream = endpoint.stream(service, request).await?;
                while let Piece::Data(piece) = stream.receive().await? {
                    note(piece);
                }
                stream.finish().await
            }
        }
    }

    pub async fn converse(&self, service: &str, opening: &str) -> Result<Conversation<'_>> {
        Ok(match self {
            Self::Blocking(endpoint) => {
                Conversation::Blocking(endpoint.converse(service, opening)?)
            }
            Self::Tokio(endpoint) => {
                Conversation::Tokio(endpoint.converse(service, opening).await?)
            }
        })
    }
}

pub enum Conversation<'e> {
    Blocking(ringbus::Conversation<'e>),
    Tokio(ringbus::tokio::Conversation),
}

impl Conversation<'_> {
    pub async fn send(&self, message: Message<'_>) -> Result {
        either!(self.send(message))
    }

    pub async fn receive(&self) -> Result<Piece> {
        either!(self.receive())
    }

    pub async fn finish(self) -> Result<Reply> {
        either!(self.finish())
    }
}
