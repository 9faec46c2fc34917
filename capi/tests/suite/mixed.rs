//! C and Rust calling each other.

use std::io::Read;

use ringbus::{ErrorKind, Message, Piece, Typed};
use serde::{Deserialize, Serialize};

use crate::host::BRIEF;
use crate::kit::Bus;

#[derive(Serialize, Deserialize)]
struct Number(u32);

impl Typed for Number {
    const NAME: &str = "number";
}

#[test]
fn c_calls_rust() {
    let Some(bus) = Bus::up("") else { return };
    let server = bus.host.connect();
    let describe = |request: &ringbus::Request<'_>| {
        request.reply(Message::gather(&[request.body().label().as_bytes(), b" ", request.body()]))
    };
    server.advertise("describe", describe).unwrap();
    server
        .advertise("fail", |call| call.fail(Message::new("body").code(51).reason("why")))
        .unwrap();
    server.advertise("foreign", |call| call.reply(Message::new("{}").label("json"))).unwrap();
    server.advertise_typed("typed", |number: Number| Ok(number)).unwrap();
    let converse = |request: &ringbus::Request<'_>| {
        let Piece::Data(body) = request.receive()? else { panic!("the caller has said nothing") };
        request.send(&body)?;
        request.reply(b"")
    };
    server.advertise("converse", converse).unwrap();
    let events = server.subscribe("to.rust").unwrap();

    let mut client = bus.start("clients/of_rust", &[]);
    while client.is_running() {
        server.turn_timeout(BRIEF).unwrap();
    }
    client.succeeds();
    assert_eq!(server.receive(events).unwrap().body(), "posted");
}

#[test]
fn rust_calls_c() {
    let Some(bus) = Bus::up("") else { return };
    let servers = [
        bus.serve("plain", &[], "ready"),
        bus.serve("talker", &[], "SPEAK"),
        bus.serve("native", &[], "UNWANTED"),
    ];
    let client = bus.host.connect();
    let describe = |request: Message<'_>| client.call("DESCRIBE", request).unwrap().into_body();
    assert_eq!(describe("bytes".into()), "DESCRIBE CARRAY/ 5 0");
    assert_eq!(describe(Message::new("text").label("STRING")), "DESCRIBE STRING/ 5 0");
    assert_eq!(describe(Message::new("1").label("X_COMMON/n")), "DESCRIBE X_COMMON/n 1 0");
    assert_eq!(describe(Message::default()).label(), "STRING");

    let large: Vec<_> = (0..200_000).map(|at| at as u8).collect();
    let echoed = client.call("ECHO", &large).unwrap();
    assert!(echoed.body() == &large && echoed.code() == 7 && echoed.body().label().is_empty());
    // A service can take plain bytes for text, since they are followed by a NUL.
    assert_eq!(client.call("GROW", "some").unwrap().body(), "some and more");

    let failure = client.call("FAIL", b"").unwrap_err();
    let failure = failure.reply().unwrap();
    assert_eq!((failure.code(), failure.reason()), (-42, Some("out of stock")));
    let refusal = client.call("ECHO", Message::new("{}").label("json")).unwrap_err();
    assert_eq!(refusal.kind(), ErrorKind::WrongType);

    let mut streamed = String::new();
    client.stream("STREAM", b"").unwrap().read_to_string(&mut streamed).unwrap();
    assert_eq!(streamed, "one two");

    let conversation = client.converse("JOIN", "a").unwrap();
    conversation.send("b").and_then(|()| conversation.end()).unwrap();
    assert!(matches!(conversation.receive().unwrap(), Piece::Data(heard) if heard == "ab"));
    assert_eq!(conversation.finish().unwrap().body(), "bye");
    servers.into_iter().for_each(|server| _ = server.stop());
}

#[test]
fn a_struct_that_is_sent_back_whole_holds_nothing_of_an_earlier_request() {
    let Some(bus) = Bus::up("") else { return };
    let server = bus.serve("plain", &[], "ready");
    for label in ["X_C_TYPE/order", "X_COMMON/order"] {
        bus.host.connect().call("EMPTY", "the words of another caller").unwrap();
        let reply = bus.host.connect().call("ECHO_STRUCT", Message::new("1").label(label)).unwrap();
        assert_eq!(String::from_utf8_lossy(reply.body()).trim_end_matches('\0'), "1");
    }
    server.stop();
}
