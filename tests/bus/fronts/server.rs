//! One set of services, written once, and the four ways to serve it.

use std::pin::pin;
use std::task::{Context, Poll, Waker};
use std::thread;

use ringbus::{Body, ClientId, Endpoint, Error, ErrorKind, Message, Mode, Piece, Reply, Result};

use super::Front;
use crate::rig::{LONG, say, until};

const SERVICES: [&str; 14] = [
    "echo", "fail", "reject", "panic", "error", "silent", "later", "hold", "forward", "nested",
    "pieces", "talk", "log", "control",
];

/// A request on either kind of endpoint. The futures of a blocking one are ready at once.
trait Served: Sized {
    fn body(&self) -> &Body;
    fn caller(&self) -> ClientId;
    fn reply(&self, reply: &[u8]) -> Result<()>;
    fn fail(&self, failure: Message<'_>) -> Result<()>;
    fn reject(&self, error: &Error) -> Result<()>;
    fn forward(&self, service: &str) -> Result<()>;
    /// Returns from the handler, and echoes from another thread.
    fn echo_later(self) -> Result<()>;
    /// Returns from the handler, and says why once the call is no longer wanted.
    fn hold(self) -> Result<()>;
    fn stop(&self);
    async fn send(&self, piece: &[u8]) -> Result<()>;
    async fn receive(&self) -> Result<Piece>;
    async fn call(&self, service: &str) -> Result<Reply>;
    async fn withdraw(&self, service: &str) -> Result<()>;
    async fn post(&self, event: &str, body: &str) -> Result<()>;
    async fn notify(&self, client: ClientId, body: &str) -> Result<()>;
}

async fn handle(service: &str, request: impl Served) -> Result<()> {
    let text = String::from_utf8_lossy(request.body()).into_owned();
    match service {
        "echo" => request.reply(request.body()),
        "fail" => request.fail(Message::new("details").code(7).reason("on purpose")),
        "reject" => request.reject(&Error::new(ErrorKind::Full, "too busy")),
        "panic" => std::panic::resume_unwind(Box::new("on purpose")),
        "error" => Err(Error::new(ErrorKind::Denied, "on purpose")),
        "silent" => Ok(()),
        "later" => request.echo_later(),
        "hold" => {
            say("held");
            request.hold()
        }
        "forward" => request.forward("backend"),
        "nested" => request.reply(request.call("backend").await?.body()),
        "pieces" => {
            let (count, ending) = text.split_once(' ').unwrap();
            for index in 0..count.parse::<u32>().unwrap() {
                request.send(index.to_string().as_bytes()).await?;
            }
            if ending == "cleanly" { request.reply(b"") } else { request.fail(Message::default()) }
        }
        "talk" => {
            let mut count = 0;
            while let Piece::Data(said) = request.receive().await? {
                request.send(&said.to_ascii_uppercase()).await?;
                count += 1;
            }
            request.reply(count.to_string().as_bytes())
        }
        "log" => request.body().to_text().map(say),
        _ => {
            match text.split_once(' ').unwrap_or((&text, "")) {
                ("stop", _) => request.stop(),
                ("withdraw", service) => request.withdraw(service).await?,
                ("post", body) => request.post("news", body).await?,
                (_, body) => request.notify(request.caller(), body).await?,
            }
            request.reply(b"")
        }
    }
}

/// Says "ready", and serves until it is stopped and has drained.
pub fn serve(front: Front) -> Result<()> {
    if front == Front::Tokio {
        return tokio::runtime::Runtime::new()?.block_on(serve_on_tokio());
    }
    let endpoint = ringbus::connect()?;
    for service in SERVICES {
        endpoint.advertise(service, move |request| {
            match pin!(handle(service, request)).poll(&mut Context::from_waker(Waker::noop())) {
                Poll::Ready(result) => result,
                Poll::Pending => unreachable!("a blocking request waits in its methods"),
            }
        })?;
    }
    say("ready");
    if front == Front::Blocking {
        return endpoint.run();
    }
    while !front.turn(&endpoint)?.is_stopping() {}
    endpoint.drain(LONG)
}

async fn serve_on_tokio() -> Result<()> {
    let endpoint = ringbus::tokio::connect().await?;
    for service in SERVICES {
        let client = endpoint.clone();
        let handler = move |request| handle(service, (client.clone(), request));
        // One at a time, as on the other fronts.
        endpoint.advertise_limited(service, 1, handler).await?;
    }
    say("ready");
    endpoint.run().await
}

impl Served for &ringbus::Request<'_> {
    fn body(&self) -> &Body {
        ringbus::Request::body(self)
    }

    fn caller(&self) -> ClientId {
        ringbus::Request::caller(self).id()
    }

    fn reply(&self, reply: &[u8]) -> Result<()> {
        ringbus::Request::reply(self, reply)
    }

    fn fail(&self, failure: Message<'_>) -> Result<()> {
        ringbus::Request::fail(self, failure)
    }

    fn reject(&self, error: &Error) -> Result<()> {
        ringbus::Request::reject(self, error)
    }

    fn forward(&self, service: &str) -> Result<()> {
        ringbus::Request::forward(self, service, self.body())
    }

    fn echo_later(self) -> Result<()> {
        let (token, body) = (self.defer()?, self.body().clone());
        thread::spawn(move || token.reply(&body));
        Ok(())
    }

    fn hold(self) -> Result<()> {
        let token = self.defer()?;
        thread::spawn(move || {
            until(|| token.check_wanted().is_err());
            say(format_args!("{:?}", token.check_wanted().unwrap_err().kind()));
        });
        Ok(())
    }

    fn stop(&self) {
        self.endpoint().stopper().stop();
    }

    async fn send(&self, piece: &[u8]) -> Result<()> {
        ringbus::Request::send(self, piece)
    }

    async fn receive(&self) -> Result<Piece> {
        ringbus::Request::receive(self)
    }

    async fn call(&self, service: &str) -> Result<Reply> {
        Endpoint::call(self.endpoint(), service, self.body())
    }

    async fn withdraw(&self, service: &str) -> Result<()> {
        self.endpoint().withdraw(service)
    }

    async fn post(&self, event: &str, body: &str) -> Result<()> {
        self.endpoint().post(event, body).map(drop)
    }

    async fn notify(&self, client: ClientId, body: &str) -> Result<()> {
        self.endpoint().notify(client, body, Mode::Reliable).map(drop)
    }
}

impl Served for (ringbus::tokio::Endpoint, ringbus::tokio::Request) {
    fn body(&self) -> &Body {
        self.1.body()
    }

    fn caller(&self) -> ClientId {
        self.1.caller().id()
    }

    fn reply(&self, reply: &[u8]) -> Result<()> {
        self.1.reply(reply)
    }

    fn fail(&self, failure: Message<'_>) -> Result<()> {
        self.1.fail(failure)
    }

    fn reject(&self, error: &Error) -> Result<()> {
        self.1.reject(error)
    }

    fn forward(&self, service: &str) -> Result<()> {
        self.1.forward(service, self.body())
    }

    fn echo_later(self) -> Result<()> {
        thread::spawn(move || self.reply(self.body()));
        Ok(())
    }

    fn hold(self) -> Result<()> {
        tokio::spawn(async move { say(format_args!("{:?}", self.1.unwanted().await.kind())) });
        Ok(())
    }

    fn stop(&self) {
        self.0.stopper().stop();
    }

    async fn send(&self, piece: &[u8]) -> Result<()> {
        self.1.send(piece).await
    }

    async fn receive(&self) -> Result<Piece> {
        self.1.receive().await
    }

    async fn call(&self, service: &str) -> Result<Reply> {
        self.0.call(service, self.body()).await
    }

    async fn withdraw(&self, service: &str) -> Result<()> {
        self.0.withdraw(service).await
    }

    async fn post(&self, event: &str, body: &str) -> Result<()> {
        self.0.post(event, body).await.map(drop)
    }

    async fn notify(&self, client: ClientId, body: &str) -> Result<()> {
        self.0.notify(client, body, Mode::Reliable).await.map(drop)
    }
}
