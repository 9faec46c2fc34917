//! What the library offers the Python package for its blocking front.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::time::Duration;

use ringbus::{Endpoint, ErrorKind, Filter, Mode, NoticeKind, Outcome, WaitHook};

use crate::rig::Bus;

/// Cuts each long wait short, and interrupts once it has been through this many more.
struct Countdown(Arc<AtomicUsize>);

impl WaitHook for Countdown {
    fn around(&self, wait: &mut (dyn FnMut(Duration) + Send)) {
        wait(Duration::from_millis(1));
        self.0.store(self.0.load(Relaxed).saturating_sub(1), Relaxed);
    }

    fn interrupts(&self) -> bool {
        self.0.load(Relaxed) == 0
    }
}

fn hooked(bus: &Bus) -> (Endpoint, Arc<AtomicUsize>) {
    let (mut endpoint, left) = (bus.connect(), Arc::new(AtomicUsize::new(usize::MAX)));
    endpoint.set_wait_hook(Countdown(left.clone()));
    (endpoint, left)
}

#[test]
fn a_wait_goes_on_in_steps_until_its_hook_interrupts_it() {
    let bus = Bus::new();
    let (idle, (client, left)) = (bus.connect(), hooked(&bus));
    idle.advertise("idle", |request| request.reply("")).unwrap();
    client.begin("idle", "").unwrap();
    left.store(5, Relaxed);
    let error = client.call("idle", "").unwrap_err();
    assert_eq!((error.kind(), error.outcome()), (ErrorKind::Interrupted, Outcome::NotStarted));
    assert_eq!(left.load(Relaxed), 0);
}

#[test]
fn a_handler_can_have_the_hook_asked_before_the_next_request_starts() {
    let bus = Bus::new();
    let (client, (server, left)) = (bus.connect(), hooked(&bus));
    let served = Arc::new(AtomicUsize::new(0));
    let (stopper, count, countdown) = (server.stopper(), served.clone(), left.clone());
    let handler = move |_: &ringbus::Request<'_>| {
        count.fetch_add(1, Relaxed);
        countdown.store(0, Relaxed);
        stopper.wake();
        Ok(())
    };
    server.advertise("work", handler).unwrap();
    (0..3).try_for_each(|_| client.send("work", "")).unwrap();
    for expected in 1..=3 {
        left.store(usize::MAX, Relaxed);
        assert_eq!(server.run().unwrap_err().kind(), ErrorKind::Interrupted);
        assert_eq!(served.load(Relaxed), expected);
    }
}

#[test]
fn a_filter_picks_notices_of_both_kinds_and_no_event() {
    let bus = Bus::new();
    let (sender, receiver) = (bus.connect(), bus.connect());
    let events = receiver.subscribe("event").unwrap();
    receiver.accept_notices().unwrap();
    sender.post("event", "").unwrap();
    sender.broadcast(None, "", Mode::Reliable).unwrap();
    sender.notify(receiver.id(), "", Mode::Reliable).unwrap();
    let kinds = [(); 2].map(|()| receiver.receive(Filter::Notices).unwrap().kind());
    assert_eq!(kinds, [NoticeKind::Broadcast, NoticeKind::Direct]);
    assert!(receiver.try_receive(Filter::Notices).unwrap().is_none());
    assert_eq!(receiver.receive(events).unwrap().event(), Some("event"));
}
