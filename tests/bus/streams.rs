//! Streamed replies and conversations.

use std::io::{Read, Write};

use ringbus::{Body, Endpoint, ErrorKind, Message, Outcome, Piece, Result};

use crate::rig::*;

/// Offers "script", which does to a stream what the words of its request say.
fn script(endpoint: &Endpoint) -> Result<()> {
    endpoint.advertise("script", |request| {
        let mut stream = request.stream();
        for word in str::from_utf8(request.body()).unwrap().split(' ') {
            match word {
                "FLUSH" => stream.flush()?,
                "PURGE" => _ = stream.purge(),
                "WAIT" => _ = hear(),
                "FAIL" => return stream.fail(Message::new("why").code(9)),
                "DROP" => return Ok(()),
                text => stream.write_all(text.as_bytes())?,
            }
        }
        stream.finish()
    })
}

/// Offers "flood", which streams as many blocks as its request's code says, from a thread.
fn flood(endpoint: &Endpoint) -> Result<()> {
    endpoint.advertise("flood", |request| {
        let (mut stream, blocks) = (request.defer()?.stream(), request.body().code());
        std::thread::spawn(move || {
            let block = pattern(0, BLOCK);
            match (0..blocks).try_for_each(|_| stream.write_all(&block)) {
                Ok(()) => stream.finish().unwrap(),
                Err(error) => say(format!("{:?}", ringbus::Error::from(error).kind())),
            }
        });
        Ok(())
    })
}

const BLOCK: usize = 1 << 16;

#[track_caller]
fn data(piece: Result<Piece>) -> Body {
    match piece.unwrap() {
        Piece::Data(body) => body,
        Piece::End => panic!("it ended early"),
    }
}

#[test]
fn flushed_data_arrives_at_once_and_a_purge_discards_only_the_rest() {
    let script = server(script);
    let bus = Bus::new();
    let (mut server, client) = (bus.start(&script), bus.connect());
    let mut stream = client.stream("script", "a b FLUSH c WAIT PURGE d").unwrap();
    assert_eq!(data(stream.receive()), "ab");
    assert_eq!(stream.receive_timeout(BRIEF).unwrap(), None);
    server.tell("");
    assert_eq!(data(stream.receive()), "d");
    assert_eq!([stream.receive().unwrap(), stream.receive().unwrap()], [Piece::End, Piece::End]);
    assert_eq!(client.call("script", "a FLUSH b PURGE c FLUSH FLUSH d").unwrap().body(), "acd");

    let (mut stream, mut start) = (client.stream("script", "abc FLUSH d").unwrap(), [0; 2]);
    stream.read_exact(&mut start).unwrap();
    assert_eq!(
        (&start, data(stream.receive())),
        (b"ab", data(client.stream("script", "c").unwrap().receive()))
    );
}

#[test]
fn a_failure_after_a_flush_is_an_error_after_the_data_and_never_a_clean_end() {
    let script = server(script);
    let bus = Bus::new();
    let (mut server, client) = (bus.start(&script), bus.connect());
    for (ending, kind) in
        [("FAIL", ErrorKind::Failed), ("DROP", ErrorKind::Aborted), ("WAIT", ErrorKind::PeerDied)]
    {
        let mut stream = client.stream("script", format!("a FLUSH b FLUSH c {ending}")).unwrap();
        assert_eq!(data(stream.receive()), "a");
        let mut text = vec![0];
        stream.read_exact(&mut text).unwrap();
        if ending == "WAIT" {
            server.kill();
        }
        let error = ringbus::Error::from(stream.read_to_end(&mut text).unwrap_err());
        assert_eq!((error.kind(), &text[..]), (kind, &b"b"[..]));
        fails(stream.receive(), kind);
    }
}

#[test]
fn a_gibibyte_reaches_a_slow_reader_in_constant_memory() {
    let flood = server(flood);
    let bus = Bus::new();
    let (server, client) = (bus.start(&flood), bus.connect());
    let blocks = (1 << 30) / BLOCK;
    let mut stream = client.stream("flood", Message::default().code(blocks as i64)).unwrap();
    let (expected, mut block, mut admin) = (pattern(0, BLOCK), vec![0; BLOCK], bus.admin());
    for n in 0..blocks {
        stream.read_exact(&mut block).unwrap();
        assert!(block == expected);
        if n % 512 == 0 {
            // The writer has all the time that it needs to run ahead, if it can.
            client.turn_timeout(BRIEF).and(client.turn_timeout(BRIEF)).unwrap();
            assert!(admin.status().unwrap().clients.iter().all(|client| client.memory < 16 << 20));
        }
    }
    assert_eq!(stream.read(&mut block).unwrap(), 0);
    let status = std::fs::read_to_string(format!("/proc/{}/status", server.pid())).unwrap();
    let peak = status.lines().find_map(|line| line.strip_prefix("VmHWM:")).unwrap();
    assert!(peak.trim_end_matches("kB").trim().parse::<usize>().unwrap() < 64 << 10, "{peak}");
}

#[test]
fn an_unread_stream_holds_up_nothing_else_and_its_writer_learns_when_its_reader_goes() {
    let both = server(|endpoint| flood(endpoint).and_then(|()| echo(endpoint)));
    let reader = role(|endpoint| {
        let mut stream = endpoint.stream("flood", Message::default().code(i64::MAX))?;
        stream.receive()?;
        say("ready");
        hear();
        Ok(())
    });
    let bus = Bus::new();
    let (mut server, client) = (bus.start(&both), bus.connect());
    let mut stream = client.stream("flood", Message::default().code(i64::MAX)).unwrap();
    stream.receive().unwrap();
    (0..1000).for_each(|_| drop(client.call("echo", "").unwrap()));
    drop(stream);
    server.expect("Cancelled");
    bus.start(&reader).kill();
    server.expect("PeerDied");
}

#[test]
fn a_stream_that_is_collected_whole_is_limited_like_any_body() {
    let flood = server(flood);
    let bus = Bus::with(|policy| policy.limits.max_message = 40 * BLOCK);
    let (_server, client) = (bus.start(&flood), bus.connect());
    assert!(
        client.call("flood", Message::default().code(40)).unwrap().body()
            == &pattern(0, BLOCK).repeat(40)
    );
    for blocks in [41, i64::MAX] {
        let error = fails(client.call("flood", Message::default().code(blocks)), ErrorKind::Limit);
        assert!(error.to_string().contains("`max_message`"), "{error}");
    }
}

/// Offers "sum", which answers each number with the total so far, each conversation on a thread.
fn sum(endpoint: &Endpoint) -> Result<()> {
    endpoint.advertise("sum", |request| {
        assert!(request.is_conversation());
        let token = request.defer()?;
        std::thread::spawn(move || {
            let mut total = 0;
            let ended = loop {
                match token.receive() {
                    Ok(Piece::Data(body)) if body == "abort" => return,
                    Ok(Piece::Data(body)) => total += body.code(),
                    Ok(Piece::End) => break token.reply(Message::new(argument()).code(total)),
                    Err(error) => break Err(error),
                }
                _ = token.send(Message::new(argument()).code(total));
            };
            say(format!("{total} {:?}", ended.map_err(|error| error.kind())));
        });
        Ok(())
    })
}

#[test]
fn conversations_stay_with_one_instance_and_keep_their_order() {
    let sum = server(sum);
    let bus = Bus::new();
    let (_servers, client) = (["a", "b"].map(|name| bus.start_with(&sum, name)), bus.connect());
    let conversations = [(); 6].map(|()| client.converse("sum", "").unwrap());
    for n in 1..=300 {
        conversations
            .iter()
            .for_each(|each| each.send(Message::new(pattern(0, n * 100)).code(n as i64)).unwrap());
    }
    for conversation in conversations {
        let totals: Vec<_> = (0..300).map(|_| data(conversation.receive())).collect();
        let reply = conversation.finish().unwrap();
        assert!(
            totals
                .iter()
                .zip(1..)
                .all(|(total, n)| total.code() == n * (n + 1) / 2 && total == reply.body())
        );
        assert_eq!(reply.code(), 300 * 301 / 2);
    }
}

#[test]
fn each_side_of_a_conversation_tells_a_clean_end_from_an_abort_and_a_death() {
    let sum = server(sum);
    let talker = role(|endpoint| {
        let conversation = endpoint.converse("sum", "")?;
        conversation.send(Message::default().code(3))?;
        conversation.receive()?;
        say("ready");
        hear();
        Ok(())
    });
    let bus = Bus::new();
    let (mut server, client) = (bus.start(&sum), bus.connect());
    let talk = |n| {
        client
            .converse("sum", "")
            .inspect(|talk| talk.send(Message::default().code(n)).unwrap())
            .unwrap()
    };

    let clean = talk(1);
    clean.end().unwrap();
    fails(clean.send(""), ErrorKind::Invalid);
    assert_eq!((data(clean.receive()).code(), clean.receive().unwrap()), (1, Piece::End));
    server.expect("1 Ok(())");
    drop(talk(2));
    server.expect("2 Err(Cancelled)");
    bus.start(&talker).kill();
    server.expect("3 Err(PeerDied)");

    let aborted = talk(4);
    aborted.send("abort").unwrap();
    assert_eq!(data(aborted.receive()).code(), 4);
    ends(aborted.receive(), ErrorKind::Aborted, Outcome::Unknown);
    let orphaned = talk(5);
    assert_eq!(data(orphaned.receive()).code(), 5);
    server.kill();
    ends(orphaned.receive(), ErrorKind::PeerDied, Outcome::Unknown);
    fails(orphaned.send(""), ErrorKind::PeerDied);
}

#[test]
fn a_conversation_has_its_own_window_and_can_be_held_in_a_handler_or_a_main_loop() {
    let listener = role(|endpoint| {
        let (keep, kept) = std::sync::mpsc::channel();
        endpoint.advertise("listen", move |request| {
            request.send("hello")?;
            request.defer().map(|token| keep.send(token).unwrap())
        })?;
        say("ready");
        while endpoint.turn()?.served() == 0 {}
        let token = kept.recv().unwrap();
        hear();
        while token.try_receive()?.is_some() {}
        fails(token.receive(), ErrorKind::Invalid);
        let (request, mut count) = (endpoint.resume(token)?, 0);
        while request.receive()? != Piece::End {
            count += 1;
        }
        request.reply(Message::default().code(count))
    });
    let bus = Bus::new();
    let (mut server, client) = (bus.start(&listener), bus.connect());
    let conversation = client.converse("listen", "").unwrap();
    assert_eq!(data(conversation.receive()), "hello");
    let sent = (0..).take_while(|_| conversation.try_send("x").is_ok()).count();
    fails(conversation.try_send("x"), ErrorKind::Full);
    fails(conversation.send_timeout("x", BRIEF), ErrorKind::TimedOut);
    server.tell("");
    (0..5000).for_each(|_| conversation.send("x").unwrap());
    assert!((5000..=5000 + sent as i64).contains(&conversation.finish().unwrap().code()));
    server.succeeds();
}
