//! Bodies that are not copied, and bodies that are values.

use ringbus::{Builder, ErrorKind, Message, Outcome, Typed, WaitMode};
use serde::{Deserialize, Serialize};

use crate::rig::*;

const MEBIBYTE: usize = 1 << 20;

fn memory(bus: &Bus) -> u64 {
    bus.admin().status().unwrap().clients.iter().map(|client| client.memory).sum()
}

#[test]
fn a_borrowed_buffer_is_read_in_place_as_a_request_and_as_a_reply_and_is_reused() {
    let mirror = server(|endpoint| {
        endpoint.advertise("mirror", |request| {
            assert!(request.body().is_in_place());
            let mut reply = request.borrow(request.body().len())?;
            reply.copy_from_slice(request.body());
            request.reply(Message::new(reply).code(1))
        })
    });
    let bus = Bus::new();
    let (_server, client) = (bus.start(&mirror), bus.connect());
    for (round, size) in [0, 1, 5000, MEBIBYTE].into_iter().cycle().take(400).enumerate() {
        let mut request = client.borrow("mirror", size + 7).unwrap();
        request.truncate(size);
        request.copy_from_slice(&pattern(round, size));
        let reply = client.call("mirror", request).unwrap();
        assert!(
            reply.body().is_in_place()
                && reply.code() == 1
                && reply.body() == &pattern(round, size)
        );
    }
    assert!(memory(&bus) < 12 * MEBIBYTE as u64);
    fails(client.borrow("mirror", client.max_message() + 1), ErrorKind::Limit);
    fails(client.borrow("missing", 1), ErrorKind::NoService);
}

#[test]
fn a_buffer_that_is_sent_elsewhere_is_copied() {
    let two =
        server(|endpoint| endpoint.advertise(&argument(), |request| request.reply(request.body())));
    let bus = Bus::new();
    let (mut servers, client) = (["a", "b"].map(|name| bus.start_with(&two, name)), bus.connect());
    let mut buffer = client.borrow("a", 100).unwrap();
    servers[0].kill();
    buffer.fill(7);
    assert_eq!(client.call("b", buffer).unwrap().body(), &[7; 100]);
}

#[test]
fn subscribers_share_one_buffer_and_their_deaths_give_it_back() {
    let hoarder = role(|endpoint| {
        let frames = endpoint.subscribe("frame")?;
        say("ready");
        let held: Vec<_> = (0..8).map(|_| endpoint.receive(frames).unwrap()).collect();
        say(held
            .iter()
            .zip(0..)
            .all(|(event, n)| event.body().is_in_place() && event.body() == &pattern(n, MEBIBYTE)));
        hear();
        Ok(())
    });
    let bus = Bus::new();
    let poster = bus.connect();
    for _ in 0..5 {
        let mut subscribers = [(); 3].map(|()| bus.start(&hoarder));
        for n in 0..8 {
            let mut buffer = poster.borrow_event("frame", MEBIBYTE).unwrap();
            buffer.copy_from_slice(&pattern(n, MEBIBYTE));
            assert_eq!(poster.post("frame", buffer).unwrap().reached(), 3);
        }
        subscribers.iter_mut().for_each(|subscriber| subscriber.expect("true"));
        assert!(memory(&bus) < 10 * MEBIBYTE as u64);
        drop(subscribers);
        until(|| poster.try_turn().is_ok() && memory(&bus) < MEBIBYTE as u64);
    }
}

#[test]
fn a_body_in_place_outlives_its_sender_and_keeping_many_does_not_starve_it() {
    let echo = server(echo);
    let bus = Bus::with(|policy| {
        (policy.limits.max_message, policy.limits.link_memory) = (MEBIBYTE, 16 * MEBIBYTE)
    });
    let (mut server, client) = (bus.start(&echo), bus.connect());
    let kept: Vec<_> =
        (0..50).map(|n| client.call("echo", pattern(n, MEBIBYTE)).unwrap().into_body()).collect();
    server.kill();
    drop(client);
    assert!(kept[0].is_in_place() && !kept[49].is_in_place());
    assert!(kept.iter().enumerate().all(|(n, body)| body == &pattern(n, MEBIBYTE)));
}

#[test]
fn the_memory_of_a_burst_is_given_back_once_its_link_is_idle() {
    let echo = server(echo);
    let bus = Bus::new();
    let (server, client) = (bus.start(&echo), bus.connect());
    server.pause();
    let calls: Vec<_> =
        (0..200).map(|n| client.begin("echo", pattern(n, 10_000)).unwrap()).collect();
    server.resume();
    calls.into_iter().for_each(|call| drop(client.wait(call).unwrap()));
    client.call("echo", pattern(0, 8 * MEBIBYTE)).unwrap();
    until(|| client.turn_timeout(BRIEF).is_ok() && memory(&bus) < 128 << 10);
    assert_eq!(client.call("echo", pattern(1, 20_000)).unwrap().body(), &pattern(1, 20_000));
}

#[test]
fn a_spinning_server_gives_back_the_memory_of_a_burst_too() {
    let spinner = unconnected(|| {
        let endpoint = Builder::new().wait_mode(WaitMode::Spin).connect()?;
        echo(&endpoint)?;
        say("ready");
        endpoint.run()
    });
    let bus = Bus::new();
    let (_server, client) = (bus.start(&spinner), bus.connect());
    client.call("echo", pattern(0, 8 * MEBIBYTE)).unwrap();
    until(|| client.turn_timeout(BRIEF).is_ok() && memory(&bus) < 128 << 10);
    assert_eq!(client.call("echo", pattern(1, 20_000)).unwrap().body(), &pattern(1, 20_000));
}

#[derive(Debug, PartialEq, Serialize, Deserialize)]
struct Order {
    item: String,
    counts: Vec<u32>,
}

impl Typed for Order {
    const NAME: &str = "Order";
}

#[test]
fn values_are_called_and_posted_and_the_wrong_type_is_an_error_that_says_so() {
    let total = server(|endpoint| {
        endpoint.advertise_typed("total", |order: Order| Ok(order.counts.iter().sum::<u32>()))
    });
    let bus = Bus::new();
    let (_server, client) = (bus.start(&total), bus.connect());
    let order = Order { item: "bolt".into(), counts: vec![2; 40_000] };
    assert_eq!(client.call_typed::<_, u32>("total", &order).unwrap(), 80_000);

    let wrong_reply =
        ends(client.call_typed::<_, i32>("total", &order), ErrorKind::WrongType, Outcome::Answered);
    assert!(
        wrong_reply.to_string().contains(r#""i32", and got one of type "u32""#),
        "{wrong_reply}"
    );
    let wrong_request = fails(client.call_typed::<_, u32>("total", &1u8), ErrorKind::WrongType);
    assert!(
        wrong_request.to_string().contains(r#""Order", and got one of type "u8""#),
        "{wrong_request}"
    );
    ends(client.call("total", "plain"), ErrorKind::WrongType, Outcome::NotStarted);
    fails(client.call("total", Message::new(&[0xFF; 3]).label("Order")), ErrorKind::WrongType);

    let orders = client.subscribe("order").unwrap();
    client.post("order", Message::encode(&order).unwrap()).unwrap();
    assert_eq!(client.receive(orders).unwrap().body().decode::<Order>().unwrap(), order);
}

#[test]
fn a_typed_handler_answers_with_a_failure_by_returning_one() {
    let stock = server(|endpoint| {
        endpoint.advertise_typed("stock", |count: u32| match count {
            0 => Err(ringbus::Error::new(ErrorKind::Invalid, "a fault")),
            1 => Ok(count),
            _ => Err(ringbus::Error::new(ErrorKind::Failed, "sold out")),
        })
    });
    let bus = Bus::new();
    let (_server, client) = (bus.start(&stock), bus.connect());
    let call = |count: u32| client.call_typed::<_, u32>("stock", &count);
    let failure = ends(call(2), ErrorKind::Failed, Outcome::Answered);
    assert_eq!(failure.reply().unwrap().reason(), Some("sold out"));
    ends(call(0), ErrorKind::Aborted, Outcome::Unknown);
}

#[test]
fn a_body_is_read_as_text_only_if_it_is_utf8() {
    let upper = server(|endpoint| {
        endpoint
            .advertise("upper", |request| request.reply(request.body().to_text()?.to_uppercase()))
    });
    let bus = Bus::new();
    let (_server, client) = (bus.start(&upper), bus.connect());
    assert_eq!(client.call("upper", "thé").unwrap().body().to_text().unwrap(), "THÉ");
    fails(client.call("upper", b"th\xe9"), ErrorKind::WrongType);
}
