//! An exported service: the bridge takes requests from NATS while this host has an instance.

use std::pin::pin;
use std::sync::Arc;
use std::time::Duration;

use ringbus::{Error, ErrorKind, Outcome, Piece, Result};
use tokio::sync::Semaphore;
use tokio::time::sleep;

use super::caller::Caller;
use super::consumer::Consumer;
use super::context::Context;
use super::message::{Mode, NatsMessage};
use super::nats::{Frame, Subject};
use super::route::Route;
use super::session::Session;
use super::subject;

/// The NATS queue group in which the hosts that export a service share its requests.
const GROUP: &str = "ringbus";
/// How often to ask again for a service that the bridge may not call.
const RETRY: Duration = Duration::from_secs(1);

struct Export {
    context: Arc<Context>,
    route: Arc<Route>,
    permits: Arc<Semaphore>,
}

/// Returns once the bridge is closing, and every request that it took has ended.
pub async fn run(context: Arc<Context>, route: Arc<Route>) {
    let (max_calls, closing, service) = (context.options.max_calls, &context.closing, &route.name);
    let permits = Arc::new(Semaphore::new(max_calls));
    let export = Arc::new(Export { context: context.clone(), route: route.clone(), permits });
    let shared = export.clone();
    let consumer = Consumer {
        context: &context,
        route: &route,
        subject: subject::of_service(&context.options.prefix, service),
        group: GROUP.into(),
        on_message: move |session: &Arc<Session>, frame| shared.take(session, frame),
    };
    route.set_problem(Some("waiting for an instance on this host"));
    while closing.run_until_cancelled(export.wait_until_available()).await.is_some() {
        let gone = closing.run_until_cancelled(context.endpoint.unavailable(service));
        if let Some(why) = consumer.run(gone).await {
            route.set_problem(Some(why.message()));
            tracing::info!("no longer exporting {service:?}: {why}");
        }
    }
    _ = export.permits.acquire_many(max_calls as u32).await;
}

impl Export {
    /// Waits until the service can be called.
    async fn wait_until_available(&self) {
        let (service, mut last) = (&self.route.name, None);
        loop {
            let timeout = if last.is_none() { RETRY } else { Duration::MAX };
            let waited = self.context.endpoint.wait_for_service(service, timeout).await;
            let Err(why) = waited else { return };
            if last.replace(why.kind()) == Some(why.kind()) {
                sleep(RETRY).await;
            } else {
                self.route.set_problem(Some(why.message()));
                tracing::warn!("waiting to export {service:?}: {why}");
            }
        }
    }

    /// Starts a task for a request. Returns the inbox prefix of its sender, if that answers pings.
    fn take(self: &Arc<Self>, session: &Arc<Session>, frame: Frame) -> Option<Subject> {
        let request = NatsMessage::read(&frame);
        let caller = frame
            .reply
            .map(|reply| Caller::new(&self.route, session, reply, request.as_ref().ok()));
        let sender = caller.as_ref().and_then(Caller::bridge);
        let permit = self.permits.clone().try_acquire_owned().ok();
        let request = if permit.is_some() { request } else { Err(self.full()) };
        let export = self.clone();
        tokio::spawn(async move {
            match caller {
                Some(caller) => export.serve(request, caller).await,
                None => {
                    let in_transit = export.route.accept();
                    in_transit.settle(&async { export.send(&request?).await }.await);
                }
            }
            drop(permit);
        });
        sender
    }

    fn full(&self) -> Error {
        let most = self.context.options.max_calls;
        Error::new(ErrorKind::Full, format!("the exporting bridge is full (`max_calls` is {most})"))
    }

    async fn serve(&self, request: Result<NatsMessage>, mut caller: Caller) {
        let answer = match request {
            Ok(request) if request.mode == Mode::OneWay => {
                let mut send = pin!(self.send(&request));
                let sent = match caller.with_heartbeats(async { Ok(send.as_mut().await) }).await {
                    // The other bridge counts a failure, when it gets the answer.
                    Ok(sent) => sent,
                    // The sender has had its `Ok`, so deliver it even if the other bridge has gone.
                    Err(_) => {
                        let in_transit = self.route.accept();
                        return in_transit.settle(&send.await);
                    }
                };
                sent.map(|()| NatsMessage::default())
            }
            Ok(request) if request.mode == Mode::Stream => self.stream(&mut caller, &request).await,
            Ok(request) => self.collect(&caller, &request).await,
            Err(error) => Err(error),
        };
        caller.answer(answer.unwrap_or_else(|error| NatsMessage::of_error(&error))).await;
    }

    async fn send(&self, request: &NatsMessage) -> Result<()> {
        self.context.endpoint.send(&self.route.name, with_deadline(request, request.timeout)).await
    }

    async fn stream(&self, caller: &mut Caller, request: &NatsMessage) -> Result<NatsMessage> {
        let request = with_deadline(request, request.timeout);
        let begun = self.context.endpoint.stream(&self.route.name, request);
        let mut stream = caller.with_heartbeats(begun).await?;
        while let Piece::Data(piece) = caller.with_heartbeats(stream.receive_before_reply()).await?
        {
            caller.send_piece(NatsMessage::like(&piece)).await?;
        }
        Ok(NatsMessage::of_reply(&stream.finish().await?))
    }

    /// Joins a streamed reply into one message for a plain client. Such a client never cancels, so
    /// the call always gets a deadline.
    async fn collect(&self, caller: &Caller, request: &NatsMessage) -> Result<NatsMessage> {
        let request =
            with_deadline(request, request.timeout.or(Some(self.context.options.timeout)));
        let mut stream = self.context.endpoint.stream(&self.route.name, request).await?;
        let mut whole = Vec::new();
        while let Ok(Piece::Data(piece)) = stream.receive_before_reply().await {
            let fits = caller.session().check_size(whole.len() + piece.len());
            fits.map_err(|error| error.with_outcome(Outcome::Unknown))?;
            whole.extend_from_slice(&piece);
        }
        let ended = stream.finish().await;
        let mut reply = ended.as_ref().map_or_else(NatsMessage::of_error, NatsMessage::of_reply);
        if !whole.is_empty() && reply.error().is_none() {
            whole.extend_from_slice(&reply.body);
            reply.body = whole.into();
        }
        Ok(reply)
    }
}

fn with_deadline(request: &NatsMessage, timeout: Option<Duration>) -> ringbus::Message<'_> {
    let deadline = timeout.and_then(|timeout| std::time::Instant::now().checked_add(timeout));
    deadline.into_iter().fold(request.for_bus(), ringbus::Message::deadline)
}
