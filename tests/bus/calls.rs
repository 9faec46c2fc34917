//! Calls to one instance.

use std::time::Instant;

use ringbus::{ErrorKind, Message, Outcome, WaitMode};

use crate::rig::*;

#[test]
fn bodies_of_every_size_arrive_whole_and_one_more_byte_is_refused() {
    let echo = server(echo);
    let bus = Bus::new();
    let (_server, client) = (bus.start(&echo), bus.connect());
    let most = client.max_message();
    assert_eq!(most, 64 << 20);
    let around = |size: usize| [size - 1, size, size + 1];
    let sizes = [48, 2048, 5600, 16 << 10, 64 << 10, 1 << 20].into_iter().flat_map(around);
    for (seed, size) in (0..200).chain(sizes).chain([0, most, 1, most - 1, 5 << 20]).enumerate() {
        let body = pattern(seed, size);
        assert!(client.call("echo", &body).unwrap().body() == &body, "{size} bytes");
    }
    let error = ends(client.call("echo", vec![0; most + 1]), ErrorKind::Limit, Outcome::NotStarted);
    assert!(error.to_string().contains("`max_message`"), "{error}");
    assert_eq!(client.call("echo", "after").unwrap().body(), b"after");
}

#[test]
fn a_call_keeps_its_label_code_and_id_and_gives_none_when_its_time_has_passed() {
    let mirror = server(|endpoint| {
        let mut held = Vec::new();
        endpoint.advertise("hold", move |request| request.defer().map(|token| held.push(token)))?;
        endpoint.advertise("mirror", |request| {
            assert!(request.deadline().is_none());
            request.reply(Message::like(request.body()))
        })
    });
    let bus = Bus::new();
    let (_server, client) = (bus.start(&mirror), bus.connect());
    // Often enough that each also takes the short way, on which some travel in the header.
    for label in ["", "STRING", "CARRAY", "X_OCTET", "STRINGS"].repeat(20) {
        for body in [vec![], pattern(1, 32), pattern(2, 100_000)] {
            let reply = client.call_or_cancel("mirror", Message::new(&body).label(label), LONG);
            let reply = reply.unwrap().unwrap().into_body();
            assert!(reply == body && reply.label() == label, "{label:?}");
        }
    }
    for (label, code, id) in [("", 0, 1), ("STRING", 0, 2), ("other", -3, u64::MAX), ("", 4, 0)] {
        for body in [vec![], pattern(2, 100_000)] {
            let request = Message::new(&body).label(label).code(code).id(id);
            let reply = client.call("mirror", request).unwrap().into_body();
            assert!(
                reply == body && (reply.label(), reply.code(), reply.id()) == (label, code, id)
            );
        }
    }
    assert!(client.call_or_cancel("hold", "", BRIEF).unwrap().is_none());
    fails(client.call_or_cancel("absent", "", LONG), ErrorKind::NoService);
}

#[test]
fn a_reply_and_a_failure_each_carry_a_code_a_reason_and_a_body() {
    let judge = server(|endpoint| {
        endpoint.advertise("judge", |request| {
            let body = request.body();
            let answer =
                Message::new(body).label(body.label()).code(body.code() + 1).reason("because");
            if body.code() < 0 { request.fail(answer) } else { request.reply(answer) }
        })
    });
    let bus = Bus::new();
    let (_server, client) = (bus.start(&judge), bus.connect());
    for body in [pattern(1, 10), pattern(2, 100_000)] {
        let reply = client.call("judge", Message::new(&body).label("bytes").code(41)).unwrap();
        assert_eq!(
            (reply.code(), reply.reason(), reply.body().label()),
            (42, Some("because"), "bytes")
        );
        assert_eq!(reply.body(), &body);

        let failed = client.call("judge", Message::new(&body).code(i64::MIN));
        let error = ends(failed, ErrorKind::Failed, Outcome::Answered);
        let failure = error.reply().unwrap();
        assert_eq!((failure.code(), failure.reason()), (i64::MIN + 1, Some("because")));
        assert_eq!(failure.body(), &body);
    }
}

#[test]
fn a_handler_that_panics_errs_or_does_not_answer_fails_that_call_and_no_other() {
    let moody = server(|endpoint| {
        endpoint.advertise("moody", |request| match &request.body()[..] {
            b"panic" => panic!("on purpose"),
            b"err" => request.endpoint().call("missing", "").map(drop),
            b"drop" => Ok(()),
            b"twice" => request
                .reply("first")
                .map(|()| say(fails(request.reply("second"), ErrorKind::Invalid))),
            b"huge" => request.reply(vec![0; 1001]),
            _ => request.reply("fine"),
        })
    });
    let bus = Bus::with(|policy| policy.limits.max_message = 1000);
    let (mut server, client) = (bus.start(&moody), bus.connect());
    let calls = ["panic", "a", "err", "drop", "twice", "huge", "b"]
        .map(|body| client.begin("moody", body).unwrap());
    let [panicked, a, erred, dropped, twice, huge, b] = calls.map(|call| client.wait(call));
    for (result, text) in
        [(panicked, "on purpose"), (erred, "missing"), (dropped, "without an answer")]
    {
        let error = ends(result, ErrorKind::Aborted, Outcome::Unknown);
        assert!(error.to_string().contains(text), "{error}");
    }
    ends(huge, ErrorKind::Limit, Outcome::Unknown);
    assert_eq!([a, b, twice].map(|reply| reply.unwrap().into_body()), ["fine", "fine", "first"]);
    assert!(server.line().contains("already"));
}

#[test]
fn services_come_and_go_at_run_time() {
    let switch = server(|endpoint| {
        endpoint.advertise("switch", |request| {
            if request.body() == "on" {
                echo(request.endpoint())?
            } else {
                request.endpoint().withdraw("echo")?
            }
            request.reply("")
        })
    });
    let bus = Bus::new();
    let (_server, client) = (bus.start(&switch), bus.connect());
    for _ in 0..50 {
        ends(client.call("echo", "x"), ErrorKind::NoService, Outcome::NotStarted);
        client.call("switch", "on").unwrap();
        assert_eq!(client.call("echo", "x").unwrap().body(), b"x");
        client.call("switch", "off").unwrap();
    }
    client.call("switch", "on").unwrap();
    fails(client.call("switch", "on"), ErrorKind::Aborted);
    for name in ["", "a\nb", &"x".repeat(256)] {
        fails(client.call(name, ""), ErrorKind::Invalid);
        fails(client.advertise(name, |_| Ok(())), ErrorKind::Invalid);
    }
    fails(client.withdraw("echo"), ErrorKind::Invalid);
}

#[test]
fn withdrawing_sends_back_queued_calls_and_still_runs_queued_one_way_requests() {
    let leaver = role(|endpoint| {
        gate(&endpoint)?;
        say("ready");
        hear();
        endpoint.withdraw("gate")?;
        endpoint.run()
    });
    let bus = Bus::new();
    let (mut server, client) = (bus.start(&leaver), bus.connect());
    let call = client.begin("gate", "call").unwrap();
    client.send("gate", "one-way").unwrap();
    server.tell("");
    ends(client.wait(call), ErrorKind::NoService, Outcome::NotStarted);
    server.expect("one-way");
}

#[test]
fn many_calls_in_flight_can_be_collected_in_any_order() {
    let echo = server(echo);
    let bus = Bus::new();
    let (_server, client) = (bus.start(&echo), bus.connect());
    let begin = |n: usize| (client.begin("echo", pattern(n, n % 700)).unwrap(), n);
    let mut calls: std::collections::HashMap<_, _> = (0..5000).map(begin).collect();
    for (call, n) in calls.extract_if(|_, n| *n % 3 == 0) {
        assert_eq!(client.wait(call).unwrap().body(), &pattern(n, n % 700));
        fails(client.wait(call), ErrorKind::Invalid);
    }
    while let Some((call, reply)) = client.wait_any_timeout(LONG).unwrap() {
        let n = calls.remove(&call).expect("each call ends once");
        assert_eq!(reply.unwrap().body(), &pattern(n, n % 700));
    }
    assert!(calls.is_empty());
    fails(client.wait_any(), ErrorKind::Invalid);
}

#[test]
fn a_wait_that_times_out_leaves_the_call_collectable() {
    let gate = server(gate);
    let bus = Bus::new();
    let (mut server, client) = (bus.start_with(&gate, "done"), bus.connect());
    let call = client.begin("gate", "hold").unwrap();
    assert!(client.try_wait(call).unwrap().is_none());
    assert!(client.wait_timeout(call, BRIEF).unwrap().is_none());
    assert!(client.try_wait_any().unwrap().is_none());
    assert!(client.wait_any_timeout(BRIEF).unwrap().is_none());
    server.tell("");
    until(|| {
        client.try_wait(call).unwrap().inspect(|reply| assert_eq!(reply.body(), "done")).is_some()
    });
}

#[test]
fn cancelling_says_whether_the_call_had_started_and_its_late_reply_reaches_no_other() {
    let both = server(|endpoint| gate(endpoint).and_then(|()| echo(endpoint)));
    let bus = Bus::new();
    let (mut server, client) = (bus.start_with(&both, "late"), bus.connect());
    let started = client.begin("gate", "hold").unwrap();
    server.expect("hold");
    let queued = client.begin("gate", "never").unwrap();
    assert_eq!(client.cancel(queued).unwrap(), Outcome::NotStarted);
    assert_eq!(client.cancel(started).unwrap(), Outcome::Unknown);
    fails(client.cancel(started), ErrorKind::Invalid);
    let later = client.begin("echo", "mine").unwrap();
    server.tell("");
    assert_eq!(client.wait(later).unwrap().body(), "mine");
    client.call("gate", "next").unwrap();
    server.expect("next");
}

#[test]
fn a_request_that_has_expired_is_not_started() {
    let gate = server(gate);
    let bus = Bus::new();
    let (mut server, client) = (bus.start(&gate), bus.connect());
    let running = client.begin("gate", "hold").unwrap();
    server.expect("hold");
    ends(client.call_timeout("gate", "recalled", BRIEF), ErrorKind::TimedOut, Outcome::NotStarted);
    let past = Message::new("unsent").deadline(Instant::now());
    ends(client.call("gate", past), ErrorKind::TimedOut, Outcome::NotStarted);

    // Nothing recalls this one, so it is the server that must refuse it.
    let deadline = Instant::now() + 10 * BRIEF;
    _ = client.send("gate", Message::new("refused").deadline(deadline));
    until(|| Instant::now() > deadline + BRIEF);
    server.tell("");
    client.wait(running).unwrap();
    client.call("gate", "next").unwrap();
    server.expect("next");
}

#[test]
fn a_deadline_ends_a_call_that_has_started_as_outcome_unknown() {
    let gate = server(gate);
    let bus = Bus::new();
    let (mut server, client) = (bus.start(&gate), bus.connect());
    let mut timeout = BRIEF;
    // The deadline has to outlast the server's waking, however slow this machine is.
    let error = loop {
        let call = client.begin("gate", Message::new("hold").deadline(Instant::now() + timeout));
        let error = fails(call.and_then(|call| client.wait(call)), ErrorKind::TimedOut);
        if error.outcome() != Outcome::NotStarted {
            break error;
        }
        timeout *= 2;
    };
    assert_eq!(error.outcome(), Outcome::Unknown);
    server.tell("");
    client.call("gate", "next").unwrap();
}

#[test]
fn a_full_window_refuses_at_once_or_blocks_until_there_is_room() {
    let gate = server(gate);
    let bus = Bus::with(|policy| policy.limits.window = 4);
    let (mut server, client) = (bus.start(&gate), bus.connect());
    client.send("gate", "hold").unwrap();
    server.expect("hold");
    (0..4).for_each(|n| client.try_send("gate", n.to_string()).unwrap());
    let error = fails(client.try_send("gate", "refused"), ErrorKind::Full);
    assert!(error.to_string().contains("`window` is 4"), "{error}");
    fails(client.try_begin("gate", "refused"), ErrorKind::Full);
    ends(client.send_timeout("gate", "refused", BRIEF), ErrorKind::TimedOut, Outcome::NotStarted);
    fails(client.flush(BRIEF), ErrorKind::TimedOut);
    bus.until(|status| status.waits.len() == 1 && status.services[0].instances[0].queued == 4);
    server.tell("");
    (4..100).for_each(|n| client.send("gate", n.to_string()).unwrap());
    client.flush(LONG).unwrap();
    (0..100).for_each(|n| server.expect(&n.to_string()));
}

#[test]
fn uncollected_calls_are_limited() {
    let echo = server(echo);
    let bus = Bus::with(|policy| policy.limits.max_calls = 3);
    let (_server, client) = (bus.start(&echo), bus.connect());
    let calls = [(); 3].map(|()| client.begin("echo", "").unwrap());
    assert!(fails(client.begin("echo", ""), ErrorKind::Limit).to_string().contains("`max_calls`"));
    client.wait(calls[1]).unwrap();
    client.begin("echo", "").unwrap();
}

#[test]
fn one_way_requests_arrive_in_order_after_their_sender_has_exited() {
    let counter = role(|endpoint| {
        let mut next = 0;
        endpoint.advertise("count", move |request| {
            assert!(request.is_one_way() && request.body() == &pattern(next, next * next % 30_000));
            next += 1;
            say(next);
            Ok(())
        })?;
        say("ready");
        hear();
        endpoint.run()
    });
    let sender = role(|endpoint| {
        (0..200).try_for_each(|n| endpoint.send("count", pattern(n, n * n % 30_000)))?;
        std::process::exit(0)
    });
    let bus = Bus::new();
    let mut server = bus.start(&counter);
    bus.spawn(&sender, "").succeeds();
    server.tell("");
    (1..=200).for_each(|n| server.expect(&n.to_string()));
}

#[test]
fn a_batch_delivers_everything_in_order_even_past_the_window() {
    let sum = server(|endpoint| {
        let mut next = 0u32;
        endpoint.advertise("next", move |request| {
            assert_eq!(request.body(), &next.to_le_bytes());
            next += 1;
            request.reply(&next.to_le_bytes())
        })
    });
    let bus = Bus::new();
    let (_server, client) = (bus.start(&sum), bus.connect());
    client
        .batch(|| (0..100_000u32).try_for_each(|n| client.send("next", &n.to_le_bytes())))
        .unwrap();
    assert_eq!(
        client.call("next", &100_000u32.to_le_bytes()).unwrap().body(),
        &100_001u32.to_le_bytes()
    );
}

#[test]
fn a_service_sees_who_called() {
    let who = server(|endpoint| {
        endpoint.advertise("who", |request| {
            let caller = request.caller();
            request.reply(format!(
                "{} {} {} {} {}",
                request.service(),
                caller.uid(),
                caller.gid(),
                caller.pid(),
                caller.id()
            ))
        })
    });
    let bus = Bus::new();
    let (_server, client) = (bus.start(&who), bus.connect());
    let (uid, gid) = (nix::unistd::geteuid(), nix::unistd::getegid());
    let expected = format!("who {uid} {gid} {} {}", std::process::id(), client.id());
    assert_eq!(client.call("who", "").unwrap().body(), &expected);
}

#[test]
fn two_endpoints_can_call_each_other_and_themselves_but_no_handler_can_call_itself() {
    let back = server(|endpoint| {
        endpoint.advertise("back", |request| {
            request.reply(request.endpoint().call("echo", request.body())?.body())
        })
    });
    let bus = Bus::new();
    let (_server, client) = (bus.start(&back), bus.connect());
    echo(&client).unwrap();
    assert_eq!(client.call("back", "there and back").unwrap().body(), "there and back");
    assert_eq!(client.call("echo", "myself").unwrap().body(), "myself");
    client.advertise("again", |request| request.endpoint().call("again", "").map(drop)).unwrap();
    assert!(
        fails(client.call("again", ""), ErrorKind::Aborted)
            .to_string()
            .contains("only this endpoint")
    );
}

#[test]
fn a_caller_that_stops_reading_does_not_hold_up_its_server() {
    let large = server(|endpoint| {
        endpoint.advertise("large", |request| request.reply(pattern(0, 1 << 20)))
    });
    let bus = Bus::new();
    let (server, lazy, other) = (bus.start(&large), bus.connect(), bus.connect());
    server.pause();
    let calls: Vec<_> = (0..200).map(|_| lazy.begin("large", "").unwrap()).collect();
    server.resume();
    bus.until(|status| !status.waits.is_empty());
    other.call("large", "").unwrap();
    bus.until(|status| status.clients.iter().all(|client| client.memory < 32 << 20));
    calls.into_iter().for_each(|call| assert_eq!(lazy.wait(call).unwrap().body().len(), 1 << 20));
}

#[test]
fn a_link_that_widens_during_a_call_stays_open() {
    let keeper = server(|endpoint| {
        let mut kept = Vec::new();
        endpoint.advertise("keep", move |request| request.defer().map(|token| kept.push(token)))?;
        echo(endpoint)
    });
    let bus = Bus::new();
    let (server, client) = (bus.start(&keeper), bus.connect());
    let witness = client.begin("keep", "").unwrap();
    // A lane widens after its first MiB. The flush has the caller read the server's cursor.
    for n in 0..4000 {
        let body = pattern(n, 300);
        assert_eq!(client.call("echo", &body).unwrap().body(), &body);
        server.pause();
        client.send("echo", "").unwrap();
        fails(client.flush(std::time::Duration::ZERO), ErrorKind::TimedOut);
        server.resume();
        client.flush(LONG).unwrap();
    }
    assert!(client.try_wait(witness).unwrap().is_none());
}

#[test]
fn a_client_can_wait_for_a_service_and_says_what_is_missing() {
    let echo = server(echo);
    let mut bus = Bus::new();
    let client = bus.connect();
    fails(client.wait_for_service("echo", 10 * BRIEF), ErrorKind::NoService);
    bus.stop_supervisor();
    fails(bus.builder().connect(), ErrorKind::NoSupervisor);
    fails(client.call("echo", ""), ErrorKind::NoSupervisor);
    let _server = bus.spawn(&echo, "");
    bus.start_supervisor(|_| {});
    client.wait_for_service("echo", LONG).unwrap();
    client.call("echo", "").unwrap();
}

#[test]
fn a_spinning_client_gets_answers_while_it_forgets_old_routes() {
    let bus = Bus::new();
    let client = bus.builder().wait_mode(WaitMode::Spin).connect().unwrap();
    // Enough for several sweeps. The first to forget any sends more than the socket holds.
    for n in 0..24_000 {
        fails(client.call(&format!("absent.{n:0200}"), ""), ErrorKind::NoService);
    }
}
