//! Keeps a route's subscription in force from one session to the next, and ends it without losing
//! the messages that are on their way.

use std::collections::HashSet;
use std::pin::pin;
use std::sync::{Arc, Mutex, PoisonError};
use std::time::Duration;

use tokio::task::JoinSet;
use tokio::time::{sleep, timeout};

use super::context::Context;
use super::holds;
use super::nats::{Frame, Subject, Subscription, SubscriptionState};
use super::route::Route;
use super::session::Session;

/// After a move, how long both subscriptions last, so that the cluster learns of the new one first.
const OVERLAP: Duration = Duration::from_millis(500);
/// How long a hold is given to reach the bridges that have not been heard from before.
const HOLD_DELAY: Duration = Duration::from_millis(100);
/// How long the known ones have to confirm it. Less than [`holds::MAX_HOLD`].
const HOLD_TIMEOUT: Duration = Duration::from_secs(3);
const MAX_SENDERS: usize = 1024;

pub struct Consumer<'a, F> {
    pub context: &'a Context,
    pub route: &'a Route,
    pub subject: Subject,
    pub group: String,
    /// Handles a message. If a bridge that answers pings sent it, returns that one's inbox prefix.
    pub on_message: F,
}

impl<F: Fn(&Arc<Session>, Frame) -> Option<Subject> + Clone + Send + Sync + 'static>
    Consumer<'_, F>
{
    /// Receives the queue group's share of the subject until `until` completes.
    pub async fn run<T>(&self, until: impl Future<Output = T>) -> T {
        let (mut until, mut old) = (pin!(until), JoinSet::new());
        let why = loop {
            let session = tokio::select! {
                biased;
                why = &mut until => break why,
                session = self.context.next_session() => session,
            };
            let mut member = self.join(session.clone());
            tokio::select! {
                biased;
                why = &mut until => {
                    member.leave().await;
                    break why;
                }
                () = session.connection.lost.cancelled() => {}
                () = session.retired.cancelled() => {
                    while old.try_join_next().is_some() {}
                    old.spawn(async move {
                        sleep(OVERLAP).await;
                        member.leave().await;
                    });
                }
                () = self.report(&mut member.subscription) => {}
            }
        };
        old.join_all().await;
        why
    }

    fn join(&self, session: Arc<Session>) -> Member {
        let senders = Arc::new(Mutex::new(HashSet::new()));
        let (shared, known, on_message) =
            (session.clone(), senders.clone(), self.on_message.clone());
        let receive = move |frame| {
            let Some(sender) = on_message(&shared, frame) else { return };
            let mut known = known.lock().unwrap_or_else(PoisonError::into_inner);
            if known.len() == MAX_SENDERS {
                known.clear();
            }
            known.insert(sender);
        };
        let (subject, group) = (self.subject.clone(), Some(self.group.clone()));
        let subscription = session.connection.subscribe(subject.clone(), group, receive);
        Member { session, subject, subscription, senders }
    }

    /// Keeps the route's state in step with the subscription's. Never returns.
    async fn report(&self, subscription: &mut Subscription) {
        loop {
            match &*subscription.state.borrow_and_update() {
                SubscriptionState::Requested => self.route.set_problem(Some("subscribing")),
                SubscriptionState::Refused(why) => self.route.refused(why),
                SubscriptionState::Active => {
                    self.route.set_problem(None);
                    self.route.log_active();
                }
            }
            if subscription.state.changed().await.is_err() {
                std::future::pending::<()>().await;
            }
        }
    }
}

/// Membership of the queue group on one session.
struct Member {
    session: Arc<Session>,
    subject: Subject,
    subscription: Subscription,
    /// The inbox prefixes of the bridges that have sent to it.
    senders: Arc<Mutex<HashSet<Subject>>>,
}

impl Member {
    /// Unsubscribes under a [hold](holds), and returns once the last message has been handled.
    async fn leave(self) {
        let Self { session, subject, subscription, senders } = self;
        session.announce(&holds::hold(&session.id, &subject));
        // Each sender gets its ping after the hold, and answers behind the messages that it has sent.
        let mut pings = JoinSet::new();
        for sender in senders.lock().unwrap_or_else(PoisonError::into_inner).drain() {
            let session = session.clone();
            pings.spawn(async move { session.ping_bridge(&sender).await });
        }
        _ = timeout(HOLD_TIMEOUT, async { tokio::join!(sleep(HOLD_DELAY), pings.join_all()) })
            .await;
        subscription.unsubscribe();
        session.announce(&holds::release(&session.id, &subject));
        session.connection.round_trip().await;
    }
}
