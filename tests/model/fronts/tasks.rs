//! The operations and the handlers of a tokio endpoint, each as a task.

use std::sync::{Arc, Weak};

use ringbus::tokio::{Call, Conversation, Endpoint, Request, Subscription, current_transaction};
use ringbus::{ErrorKind, Message, Mode, Outcome, Piece, Result};
use tokio::runtime::Handle as Spawner;
use tokio::sync::{Notify, mpsc};
use tokio::task::JoinHandle;

use super::answers::{self, Handle, Kept};
use super::handlers::Running;
use super::{HANDLER_WAIT, request_message, terms};
use crate::history::{Collection, Direction, Id, InboxId, Kind, Terms, Who, history};
use crate::steps::*;
use crate::verdict::require;

/// Runs its closure when it is dropped: to tell the history of a future that has been.
struct OnDrop<F: FnOnce()>(Option<F>);

impl<F: FnOnce()> OnDrop<F> {
    fn disarm(mut self) {
        self.0 = None;
    }
}

impl<F: FnOnce()> Drop for OnDrop<F> {
    fn drop(&mut self) {
        self.0.take().into_iter().for_each(|run| run());
    }
}

/// The output of `future`, or `None` if that has been dropped after the time that `wait` allows.
async fn within<T>(wait: Wait, future: impl Future<Output = T>) -> Option<T> {
    match wait {
        Wait::Try => tokio::time::timeout(millis(0), future).await.ok(),
        Wait::For(time) => tokio::time::timeout(millis(time), future).await.ok(),
        Wait::Forever => Some(future.await),
    }
}

/// What the caller of a conversation is to say next: a message, or its end.
type Utterance = Option<Size>;

pub struct Client {
    who: Who,
    /// Handlers hold it weakly, so that the endpoint leaves when this is dropped.
    endpoint: Arc<Endpoint>,
    home: Spawner,
    guest: Spawner,
    /// The tasks that a step may drop, and the others.
    droppable: Vec<JoinHandle<()>>,
    others: Vec<JoinHandle<()>>,
    conversations: Vec<mpsc::UnboundedSender<Utterance>>,
    subscriptions: Vec<JoinHandle<()>>,
    notices: Option<JoinHandle<()>>,
    audit: Arc<Notify>,
}

impl Client {
    pub fn new(who: Who, endpoint: Endpoint, home: Spawner, guest: Spawner) -> Self {
        let server = endpoint.clone();
        let running = home.spawn(async move {
            let result = server.run().await;
            history().drained(who, &result);
        });
        let (droppable, conversations, subscriptions, notices, audit) = Default::default();
        let (endpoint, others) = (Arc::new(endpoint), vec![running]);
        Self {
            who,
            endpoint,
            home,
            guest,
            droppable,
            others,
            conversations,
            subscriptions,
            notices,
            audit,
        }
    }

    fn tasks(&self) -> impl Iterator<Item = &JoinHandle<()>> {
        self.droppable.iter().chain(&self.others).chain(&self.subscriptions).chain(&self.notices)
    }

    pub fn is_idle(&self) -> bool {
        self.tasks().all(JoinHandle::is_finished)
    }

    pub fn perform(&mut self, op: Op) {
        let (who, endpoint) = (self.who, (*self.endpoint).clone());
        self.droppable.retain(|task| !task.is_finished());
        self.conversations.retain(|conversation| !conversation.is_closed());
        match op {
            Op::Advertise { service, limit } if !history().offers(who, service) => {
                let offer = history().advertising(who, service, limit == 1);
                let weak = Arc::downgrade(&self.endpoint);
                let handler = move |request| serve(who, service, weak.clone(), request);
                self.spawn(async move {
                    let result =
                        endpoint.advertise_limited(SERVICES[service], limit, handler).await;
                    history().advertised(offer, &result);
                });
            }
            Op::Withdraw(service) => {
                let Some(offer) = history().withdrawing(who, service) else { return };
                self.spawn(async move {
                    let result = endpoint.withdraw(SERVICES[service]).await;
                    history().withdrawn(offer, &result);
                });
            }
            Op::Request { order, how, wait, count } => self.request(order, how, wait, count),
            Op::Cancel(pick) | Op::Close(pick) => {
                _ = pick.checked_rem(self.droppable.len()).map(|it| self.droppable[it].abort());
            }
            Op::Say(pick, size, _) => self.say(pick, Some(size)),
            Op::End(pick) => self.say(pick, None),
            Op::Flush(time) => self.spawn(flush(who, endpoint, time)),
            Op::AwaitService(service, time) => self.spawn(async move {
                let since = history().note(Some(who), format_args!("looks for s{service}"));
                let found = endpoint.wait_for_service(SERVICES[service], millis(time)).await;
                history().awaited(who, service, since, &found);
            }),
            Op::Subscribe { pattern, lossy, deliver_to } => {
                let subscribe =
                    async move { endpoint.subscribe(terms(pattern, lossy, deliver_to)).await };
                let task = self.read(Terms::Events { pattern, lossy, deliver_to }, subscribe);
                self.subscriptions.extend(task);
            }
            Op::Unsubscribe(pick) => {
                let index = pick.checked_rem(self.subscriptions.len());
                _ = index.map(|it| self.subscriptions.remove(it).abort());
            }
            Op::Listen(Listen::Ignore) => _ = self.notices.take().map(|task| task.abort()),
            Op::Listen(_) if self.notices.is_none() => {
                self.notices = self.read(Terms::Notices, async move { endpoint.notices().await });
            }
            Op::Publish { to, size, mode, wait, count } => {
                self.droppable.push(self.guest.spawn(async move {
                    for _ in 0..count {
                        publish(who, &endpoint, to, size, mode, wait).await;
                    }
                }));
            }
            Op::Drain(time) if !history().members[who].draining => {
                history().draining(who);
                self.spawn(async move {
                    let result = endpoint.drain(millis(time)).await;
                    history().drained(who, &result);
                });
            }
            Op::Audit => {
                self.audit.notify_waiters();
                self.spawn(flush(who, endpoint, 1000));
            }
            _ => {}
        }
    }

    fn spawn(&mut self, task: impl Future<Output = ()> + Send + 'static) {
        self.others.push(self.guest.spawn(task));
    }

    fn request(&mut self, order: Order, how: How, wait: Wait, count: usize) {
        let who = self.who;
        let (tasks, each) = match how {
            How::Call | How::Send | How::Batch | How::Paced => (1, count),
            _ => (count, 1),
        };
        for _ in 0..tasks {
            let (endpoint, order) = ((*self.endpoint).clone(), order.clone());
            let (sender, mut utterances) = mpsc::unbounded_channel();
            self.conversations.extend((how == How::Converse).then_some(sender));
            // Some on each runtime, if there are two.
            let spawner = if how == How::Callback { &self.home } else { &self.guest };
            self.droppable.push(spawner.spawn(async move {
                let all = async {
                    for _ in 0..each {
                        request(who, &endpoint, &order, how, wait, &mut utterances).await?;
                    }
                    Some(())
                };
                _ = if how == How::Batch { endpoint.batch(all).await } else { all.await };
            }));
        }
    }

    fn say(&self, pick: Pick, utterance: Utterance) {
        _ = pick
            .checked_rem(self.conversations.len())
            .map(|it| self.conversations[it].send(utterance));
    }

    /// Starts a task that opens an inbox, and receives from it until the task is dropped.
    fn read(
        &self,
        terms: Terms,
        open: impl Future<Output = Result<Subscription>> + Send + 'static,
    ) -> Option<JoinHandle<()>> {
        let (who, audit) = (self.who, self.audit.clone());
        let inbox = history().subscribing(who, terms)?;
        let closed = OnDrop(Some(move || {
            history().unsubscribing(inbox);
            history().unsubscribed(inbox);
        }));
        Some(self.guest.spawn(async move {
            let (_closed, opened) = (closed, open.await);
            history().subscribed(inbox, opened.as_ref().map(|_| None));
            if let Ok(subscription) = opened {
                receive(who, inbox, subscription, &audit).await;
            }
        }))
    }
}

impl Drop for Client {
    fn drop(&mut self) {
        self.tasks().for_each(JoinHandle::abort);
    }
}

async fn receive_some(from: &mut Subscription, many: bool) -> Result<Vec<ringbus::Notice>> {
    match many {
        true => Ok(from.receive_many().await?.iter().map(|it| it.to_notice()).collect()),
        false => Ok(vec![from.receive().await?]),
    }
}

async fn receive(who: Who, inbox: InboxId, mut subscription: Subscription, audit: &Notify) {
    let error = loop {
        let received = tokio::select! {
            biased;
            received = receive_some(&mut subscription, inbox % 2 == 1) => received,
            () = audit.notified() => {
                let dropped = subscription.dropped().expect("counts can be read");
                history().counted(inbox, dropped);
                continue;
            }
        };
        match received {
            Ok(all) => all.iter().for_each(|it| history().received(who, it, Some(inbox))),
            Err(error) => break error,
        }
    };
    let member = &history().members[who];
    let has_cause =
        error.kind() == ErrorKind::Stopping && member.asked_to_stop || !member.is_present();
    require!(has_cause, "outcomes", "e{who} cannot receive: {error:?}");
}

async fn flush(who: Who, endpoint: Endpoint, time: Millis) {
    let since = history().note(Some(who), format_args!("flushes"));
    let result = endpoint.flush(millis(time)).await;
    history().flushed(who, since, &result);
}

async fn publish(who: Who, endpoint: &Endpoint, to: Audience, size: Size, mode: Mode, wait: Wait) {
    let buffer = match (to, size.loan()) {
        (Audience::Event(event), Some(len)) => endpoint.borrow_event(EVENTS[event], len).await.ok(),
        _ => None,
    };
    let Some(label) = history().post(who, to, size, mode, wait) else { return };
    let (body, client) = (label.message(buffer), history().addressee(label.id));
    let dropped = OnDrop(Some(|| history().posted(label.id, None)));
    let result = match (to, client, wait) {
        (Audience::Event(event), _, Wait::For(time)) => {
            Some(endpoint.post_timeout(EVENTS[event], body, millis(time)).await)
        }
        (Audience::Event(event), _, Wait::Try) if event.is_multiple_of(2) => {
            Some(endpoint.try_post(EVENTS[event], body).await)
        }
        (Audience::Event(event), ..) => within(wait, endpoint.post(EVENTS[event], body)).await,
        (_, Some(client), _) => within(wait, endpoint.notify(client, body, mode)).await,
        (_, None, _) => within(wait, endpoint.broadcast(None, body, mode)).await,
    };
    dropped.disarm();
    history().posted(label.id, result.as_ref());
}

/// Makes one request, and sees it through. Returns `None` if it could not be sent.
async fn request(
    who: Who,
    endpoint: &Endpoint,
    order: &Order,
    how: How,
    wait: Wait,
    utterances: &mut mpsc::UnboundedReceiver<Utterance>,
) -> Option<()> {
    let service = SERVICES[order.service];
    let buffer = match order.size.loan() {
        Some(len) => within(wait, endpoint.borrow(service, len)).await?.ok(),
        None => None,
    };
    let kind = match how {
        How::Send | How::Batch | How::Paced => Kind::OneWay,
        How::Converse => Kind::Conversation,
        _ => Kind::Call,
    };
    // Some services get the `try` forms. Any other future that runs out of time is dropped, and so
    // gives no error of its own.
    let tries = wait == Wait::Try
        && matches!(how, How::Begin | How::Send | How::Batch)
        && order.service.is_multiple_of(2);
    let id = history().request(who, order, kind, if tries { Wait::Try } else { Wait::Forever });
    let message =
        request_message(id, order, buffer, current_transaction(), |it| endpoint.initiate(it));
    match how {
        How::Call | How::Callback => call(id, endpoint, service, message, how, wait).await,
        How::Begin => {
            let call = match tries {
                true => submit(id, Wait::Forever, endpoint.try_begin(service, message)).await?,
                false => submit(id, wait, endpoint.begin(service, message)).await?,
            };
            let mut begun = Begun(id, Some(call));
            let result = begun.1.as_mut()?.await;
            begun.1 = None;
            history().concluded(id, result.as_ref());
        }
        How::Send | How::Batch if tries => {
            submit(id, Wait::Forever, endpoint.try_send(service, message)).await?;
        }
        How::Stream => {
            let mut stream = submit(id, wait, endpoint.stream(service, message)).await?;
            let _reading = reading(id);
            while take_piece(id, stream.receive().await)? {}
            let result = stream.finish().await;
            history().concluded(id, result.as_ref());
        }
        How::Converse => {
            let conversation = submit(id, wait, endpoint.converse(service, message)).await?;
            let _reading = reading(id);
            let listen = async {
                while take_piece(id, conversation.receive().await)? {}
                Some(())
            };
            tokio::select! {
                biased;
                listened = listen => listened?,
                () = speak(id, &conversation, utterances) => unreachable!(),
            }
            let result = conversation.finish().await;
            history().concluded(id, result.as_ref());
        }
        How::Paced => submit(id, Wait::Forever, endpoint.send(service, message)).await?,
        How::Send | How::Batch => submit(id, wait, endpoint.send(service, message)).await?,
    }
    Some(())
}

/// A call that is cancelled, with an outcome, if its task is dropped.
struct Begun(Id, Option<Call>);

impl Drop for Begun {
    fn drop(&mut self) {
        if let Some(call) = self.1.take() {
            history().giving_up(self.0);
            let outcome = call.cancel().expect("the call is open");
            history().cancelled(self.0, Some(outcome));
        }
    }
}

async fn call(
    id: Id,
    endpoint: &Endpoint,
    service: &str,
    message: Message<'_>,
    how: How,
    wait: Wait,
) {
    let dropped = OnDrop(Some(|| history().cancelled(id, None)));
    let result = match (how, wait) {
        (How::Call, Wait::For(time)) => {
            history().expires_in(id, time);
            Some(endpoint.call_timeout(service, message, millis(time)).await)
        }
        (How::Call, _) => within(wait, endpoint.call(service, message)).await,
        _ => Some(endpoint.call(service, message).await),
    };
    if let Some(result) = result {
        dropped.disarm();
        history().concluded(id, result.as_ref());
    }
}

/// Awaits an operation that has sent nothing if it is dropped.
async fn submit<T>(id: Id, wait: Wait, send: impl Future<Output = Result<T>>) -> Option<T> {
    let dropped = OnDrop(Some(|| history().cancelled(id, Some(Outcome::NotStarted))));
    let result = within(wait, send).await?;
    dropped.disarm();
    history().submitted(id, result.as_ref().map(drop));
    result.ok()
}

/// Says that a call is read piece by piece, and that it is cancelled if the result is dropped first.
fn reading(id: Id) -> impl Drop {
    history().collect_by(id, Collection::Pieces);
    OnDrop(Some(move || {
        if !history().has_ended(id) {
            history().cancelled(id, None);
        }
    }))
}

/// Returns whether more is to come, or `None` after an error.
fn take_piece(id: Id, piece: Result<Piece>) -> Option<bool> {
    let piece = piece.map_err(|error| history().broke_off(id, &error)).ok()?;
    history().received_piece(id, Direction::ToCaller, &piece);
    Some(piece != Piece::End)
}

/// Never returns.
async fn speak(
    id: Id,
    conversation: &Conversation,
    utterances: &mut mpsc::UnboundedReceiver<Utterance>,
) {
    while let Some(Some(size)) = utterances.recv().await {
        let label = history().sending_piece(id, Direction::ToService, size).unwrap();
        let sent = conversation.send(label.message(None)).await;
        history().sent_piece(id, Direction::ToService, Some(&sent));
    }
    history().ending(id);
    _ = conversation.end().await.map_err(|error| history().check_conversation_error(id, &error));
    std::future::pending().await
}

async fn serve(
    who: Who,
    service: Service,
    endpoint: Weak<Endpoint>,
    request: Request,
) -> Result<()> {
    let kind = answers::kind_of(request.is_one_way(), request.is_conversation());
    let (id, order) = history().started(who, service, request.body(), kind);
    let _running = Running(who);
    history().check_transaction(id, request.transaction(), current_transaction());
    let answer = match prelude(who, id, &order.first, &endpoint, &request).await {
        Some(()) => answers::steered(who, kind, order.answer),
        None => Answer::Error,
    };
    if order.by == Responder::Later {
        answers::keep(id, answer, Kept::Tokio(request));
        return Ok(());
    }
    _ = answers::give(id, &answer, Handle::Kept(Kept::Tokio(request)));
    answers::finish(&answer)
}

/// Returns `None` if the call cannot go on.
async fn prelude(
    who: Who,
    id: Id,
    prelude: &Prelude,
    endpoint: &Weak<Endpoint>,
    served: &Request,
) -> Option<()> {
    match prelude {
        Prelude::None => {}
        Prelude::Work(time) => {
            if let Some(error) = within(Wait::For(*time), served.unwanted()).await {
                history().check_service_error(id, &error);
                return None;
            }
        }
        Prelude::Nested(how, order) => {
            let (endpoint, mut none) = (endpoint.upgrade()?, mpsc::unbounded_channel().1);
            let how = if *how == How::Callback { How::Call } else { *how };
            request(who, &endpoint, order, how, HANDLER_WAIT, &mut none).await;
        }
        Prelude::Session => {
            let (endpoint, name) = (endpoint.upgrade()?, format!("session.{id}"));
            let since = history().note(Some(who), format_args!("advertises {name}"));
            let offered =
                endpoint.advertise(&name, async |_| unreachable!("nobody calls it")).await;
            history().registered(who, since, &offered);
            if offered.is_ok() {
                endpoint.withdraw(&name).await.expect("it is offered");
            }
        }
        Prelude::Pieces(count, size) => {
            for _ in 0..*count {
                send_piece(id, *size, served).await?;
            }
        }
        Prelude::Echo => loop {
            let piece = within(HANDLER_WAIT, served.receive()).await?;
            let piece = piece.map_err(|error| history().check_service_error(id, &error)).ok()?;
            history().received_piece(id, Direction::ToService, &piece);
            let Piece::Data(body) = piece else { break };
            send_piece(id, Size::Copied(body.len()), served).await?;
        },
    }
    Some(())
}

async fn send_piece(id: Id, size: Size, request: &Request) -> Option<()> {
    let Some(label) = history().sending_piece(id, Direction::ToCaller, size) else {
        return Some(());
    };
    let piece = label.message(size.loan().and_then(|len| request.borrow(len).ok()));
    let sent = within(HANDLER_WAIT, request.send(piece)).await;
    history().sent_piece(id, Direction::ToCaller, sent.as_ref());
    sent?.ok()
}
