//! Sequences of steps that lead somewhere which single random steps seldom reach. They check nothing
//! themselves, and meet whatever fronts, limits and state the run has.

use fastrand::Rng;
use ringbus::Mode;

use crate::steps::Action::{Advance, At, Freeze, Pause, Resume, Thaw};
use crate::steps::*;

/// The last slot, and the service that only it offers.
const LAST: Slot = SLOTS - 1;
const SINK: Service = 3;

type Scenario = fn([Slot; 3], &mut Rng) -> Vec<Action>;

pub fn any(random: &mut Rng) -> Vec<Action> {
    let all: [Scenario; 6] =
        [stalled_sink, long_stall, departed_reader, expiry_in_a_handler, flood, unseen_request];
    let mut others = [0, 1, 2];
    random.shuffle(&mut others);
    random.choice(all).unwrap()(others, random)
}

fn advertise(slot: Slot, service: Service) -> Action {
    At(slot, Op::Advertise { service, limit: 1000 })
}

fn request(slot: Slot, order: Order, how: How, count: usize) -> Action {
    At(slot, Op::Request { order, how, wait: Wait::For(40), count })
}

/// One-way requests are forwarded to a service that takes none.
fn stalled_sink([sender, forwarder, _]: [Slot; 3], random: &mut Rng) -> Vec<Action> {
    let answer = Answer::Forward(Box::new(Order::plain(SINK)));
    let order = Order { answer, by: Responder::Token, ..Order::plain(1) };
    let (stall, release) =
        if random.bool() { (Freeze(LAST), Thaw(LAST)) } else { (Pause(SINK), Resume(SINK)) };
    let burst = request(sender, order, How::Send, 300);
    vec![advertise(LAST, SINK), advertise(forwarder, 1), stall, burst, Advance(60), release]
}

/// A sender waits for room for so long that it looks for some only seldom.
fn long_stall([sender, ..]: [Slot; 3], _: &mut Rng) -> Vec<Action> {
    let (order, how) = (Order::plain(SINK), How::Send);
    let burst = At(sender, Op::Request { order, how, wait: Wait::Forever, count: 300 });
    vec![advertise(LAST, SINK), Freeze(LAST), burst, Advance(40_000), Thaw(LAST)]
}

/// The endpoint that has read an event in place leaves, and the poster borrows again.
fn departed_reader([poster, subscriber, reader]: [Slot; 3], random: &mut Rng) -> Vec<Action> {
    let deliver_to = (random.u8(..4) > 0).then_some(1);
    let subscriber = if deliver_to.is_some() { subscriber } else { reader };
    let (to, size) = (Audience::Event(0), Size::Borrowed(5000));
    let post =
        At(poster, Op::Publish { to, size, mode: Mode::Reliable, wait: Wait::Try, count: 1 });
    vec![
        advertise(reader, 1),
        At(subscriber, Op::Subscribe { pattern: 0, lossy: false, deliver_to }),
        post.clone(),
        At(reader, Op::Leave { abruptly: false }),
        post,
    ]
}

/// A call expires while its handler waits, and its caller's next is started during that wait.
fn expiry_in_a_handler([caller, server, _]: [Slot; 3], _: &mut Rng) -> Vec<Action> {
    let held = |service| Order { by: Responder::Later, ..Order::plain(service) };
    let first = Prelude::Nested(How::Call, Box::new(held(SINK)));
    let expiring = Order { deadline: Some(3), first, by: Responder::Token, ..Order::plain(1) };
    vec![
        advertise(LAST, SINK),
        advertise(server, 1),
        advertise(server, 0),
        request(caller, expiring, How::Callback, 1),
        Advance(10),
        request(caller, held(0), How::Callback, 1),
        Advance(250),
    ]
}

/// A server finds many requests waiting, each of which gives it other work too.
fn flood([sender, server, _]: [Slot; 3], random: &mut Rng) -> Vec<Action> {
    let callback = Prelude::Nested(How::Callback, Box::new(Order::plain(SINK)));
    let (first, count) = if random.u8(..4) > 0 { (callback, 700) } else { (Prelude::Session, 40) };
    let burst = request(sender, Order { first, ..Order::plain(1) }, How::Paced, count);
    vec![advertise(LAST, SINK), advertise(server, 1), Freeze(server), burst, Thaw(server)]
}

/// A request has come for a server that changes its names before it next looks for work.
fn unseen_request([caller, server, _]: [Slot; 3], random: &mut Rng) -> Vec<Action> {
    let subscribe = Op::Subscribe { pattern: 0, lossy: false, deliver_to: None };
    let change = random.choice([Op::Withdraw(0), Op::Withdraw(0), subscribe]).unwrap();
    let call = request(caller, Order::plain(1), How::Callback, 1);
    vec![
        advertise(server, 0),
        advertise(server, 1),
        Freeze(server),
        call,
        At(server, change),
        Thaw(server),
    ]
}
