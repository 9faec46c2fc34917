//! Calls, streams and one-way requests from one host to another.

use std::collections::HashSet;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};
use std::time::{Duration, Instant};

use ringbus::transaction::{Pass, TransactionId};
use ringbus::{Error, ErrorKind, Message, Outcome, Piece, Request};

use crate::host::{Host, LONG, wait_for, wait_until};
use crate::nats::Nats;
use crate::rig::*;

const AWKWARD: &str = " 100% é\r\nRingbus-Status: ok\r\n\r\nPUB x 0\r\n ";

#[test]
fn bodies_labels_codes_and_reasons_cross_unchanged_in_replies_and_failures() {
    let Some(pair) = Pair::new(|request: &Request<'_>| {
        let answer = Message::like(request.body()).reason(AWKWARD);
        if request.body().code() < 0 { request.fail(answer) } else { request.reply(answer) }
    }) else {
        return;
    };
    for (len, code) in [(0, 0), (1, i64::MAX), (1_000_000, 7), (300, i64::MIN)] {
        let body: Vec<u8> = (0..len).map(|index| index as u8).collect();
        let request = Message::new(&body).label(AWKWARD).code(code);
        let reply = match pair.client.call_timeout("work", request, LONG) {
            result if code >= 0 => result.unwrap(),
            result => ends(result, ErrorKind::Failed, Outcome::Answered).reply().unwrap().clone(),
        };
        assert_eq!((reply.body().label(), reply.reason()), (AWKWARD, Some(AWKWARD)));
        assert_eq!((&reply.body()[..], reply.code()), (&body[..], code));
    }
    assert_eq!(pair.client.call_typed::<u64, u64>("work", &42).unwrap(), 42);
}

#[test]
fn a_call_in_a_transaction_does_not_cross() {
    let Some(pair) = Pair::new(echo) else { return };
    let pass = Pass { id: TransactionId::from_bits(1), key: 2, deadline: u64::MAX };
    let transaction = pair.client.initiate(pass);
    let call = pair.client.call("work", Message::default().in_transaction(&transaction));
    assert!(ends(call, ErrorKind::Invalid, Outcome::NotStarted).message().contains("bridge"));
    assert_eq!(transaction.rollback_only(), None);
}

#[test]
fn headers_cross_in_requests_pieces_replies_and_failures() {
    let Some(pair) = Pair::new(|request: &Request<'_>| {
        let answer = |part| Message::like(request.body()).header("part", part);
        request.send(answer("piece"))?;
        if request.body() == "fail" {
            request.fail(answer("end"))
        } else {
            request.reply(answer("end"))
        }
    }) else {
        return;
    };
    let sent = "Odd:Ringbus-Status: failed %0D%0A é\u{2028}\nempty:\n";
    for body in ["reply", "fail"] {
        let request = Message::new(body).headers(ringbus::HeadersRef::parse(sent).unwrap());
        let mut stream = pair.client.stream("work", request).unwrap();
        let Ok(Piece::Data(piece)) = stream.receive() else { panic!("no piece came") };
        assert_eq!(piece.headers().as_str(), format!("{sent}part:piece\n"));
        let end = stream.finish();
        assert_eq!(end.is_ok(), body == "reply");
        let end = end.unwrap_or_else(|error| error.reply().unwrap().clone());
        assert_eq!(end.body().headers().as_str(), format!("{sent}part:end\n"));
    }
}

#[test]
fn an_error_keeps_its_kind_and_its_outcome() {
    let Some(pair) = Pair::new(|request: &Request<'_>| match &request.body()[..] {
        b"drop" => Ok(()),
        _ => request.reject(&Error::new(ErrorKind::Denied, "members only")),
    }) else {
        return;
    };
    ends(pair.call("drop"), ErrorKind::Aborted, Outcome::Unknown);
    let refused = ends(pair.call(""), ErrorKind::Denied, Outcome::NotStarted);
    assert!(refused.message().contains("members only"));
    assert!(pair.near.refusal(&["call", "work"], 6).contains("members only"));
}

#[test]
fn a_deadline_crosses_and_tells_a_call_that_waited_from_one_that_ran() {
    let Some(pair) = Pair::new(|request: &Request<'_>| match request.deadline() {
        _ if request.body() == "slow" => {
            wait_until(|| request.check_wanted().is_err());
            Ok(())
        }
        Some(at) => request.reply((at - Instant::now()).as_secs().to_string()),
        None => request.reply("never"),
    }) else {
        return;
    };
    assert_eq!(pair.client.call("work", "").unwrap().body(), "never");
    let left = pair.client.call_timeout("work", "", 100 * LONG).unwrap().into_body();
    assert!((99 * 60..100 * 60).contains(&str::from_utf8(&left).unwrap().parse().unwrap()));
    let call = |body| pair.client.call_timeout("work", body, Duration::from_secs(1)).unwrap_err();
    wait_until(|| call("slow").outcome() == Outcome::Unknown);
    pair.far.order(&["pause", "work"]);
    // On a busy machine the word may come back too late, and the outcome is then unknown.
    let held = wait_for(|| Some(call("")).filter(|error| error.message().contains("paused")));
    assert_eq!((held.kind(), held.outcome()), (ErrorKind::TimedOut, Outcome::NotStarted));
}

#[test]
fn a_cancellation_reaches_the_service() {
    let (handler, tokens) = holder();
    let Some(pair) = Pair::new(handler) else { return };
    let call = pair.client.begin("work", "").unwrap();
    let token = next(&tokens);
    pair.client.cancel(call).unwrap();
    assert_eq!(wait_for(|| token.check_wanted().err()).kind(), ErrorKind::Cancelled);
}

#[test]
fn a_call_with_no_deadline_outlasts_the_timeout_while_its_host_lives() {
    let (handler, tokens) = holder();
    let Some(mut pair) = Pair::new(handler) else { return };
    pair.importer.kill();
    pair.importer = pair.nats.bridge(&pair.near, &["--import=work", "--timeout=4s"]);
    let call = pair.client.begin("work", "").unwrap();
    let token = next(&tokens);
    assert!(pair.client.wait_any_timeout(Duration::from_secs(7)).unwrap().is_none());
    token.reply("at last").unwrap();
    assert_eq!(pair.outcome_of(call).unwrap().body(), "at last");
}

#[test]
fn nothing_crosses_unless_it_is_named_and_no_name_is_a_wildcard() {
    let Some(nats) = Nats::start("") else { return };
    let (near, far) = (Host::up(""), Host::up(""));
    let names = ["pay.*", ">", "two words", ".a..b", "é", "%2A", "*"];
    let _instances = names.map(|name| serve(&far, name, says(name)));
    let _hidden = ["pay.secret", "unasked"].map(|name| serve(&far, name, says(name)));
    let start = |host, way, extra| {
        let flags: Vec<_> =
            names.iter().chain([&extra]).map(|name| format!("--{way}={name}")).collect();
        nats.bridge(host, &flags.iter().map(String::as_str).collect::<Vec<_>>())
    };
    let _bridges = [start(&far, "export", "unasked"), start(&near, "import", "pay.secret")];
    let client = near.connect();
    for name in names {
        assert_eq!(client.call_timeout(name, "", LONG).unwrap().body(), name);
    }
    ends(client.call("unasked", ""), ErrorKind::NoService, Outcome::NotStarted);
    assert!(near.refusal(&["call", "pay.secret"], 3).contains("no host exports \"pay.secret\""));
}

#[test]
fn the_command_waits_for_an_imported_service_to_be_exported() {
    let Some(nats) = Nats::start("") else { return };
    let (near, far) = (Host::up(""), Host::up(""));
    let _importer = nats.bridge(&near, &["--import=late"]);
    std::thread::scope(|scope| {
        let calling = scope.spawn(|| near.run(&["call", "late", "--wait=60s"]));
        wait_until(|| near.status().services.iter().any(|service| service.counts.failures > 0));
        let _exporter = (serve(&far, "late", says("here")), nats.bridge(&far, &["--export=late"]));
        assert_eq!(calling.join().unwrap().stdout, b"here");
    });
}

#[test]
fn hosts_share_a_service_and_one_with_no_instance_takes_no_calls() {
    let Some(pair) = Pair::new(says("first")) else { return };
    let third = Host::up("");
    let instance = serve(&third, "work", says("second"));
    let bridge = pair.nats.bridge(&third, &["--export=work"]);
    let answers = || -> HashSet<_> {
        (0..200).map(|_| pair.call("").unwrap().into_body().into_vec()).collect()
    };
    assert_eq!(answers().len(), 2);
    drop(instance);
    wait_until(|| answers().len() == 1);
    bridge.wait_for_log("no longer exporting", 1);
    let _instance = serve(&third, "work", says("third"));
    wait_until(|| answers().contains(&b"third"[..]));
}

#[test]
fn a_service_that_every_host_imports_and_exports_runs_nearby_and_never_loops() {
    let Some(nats) = Nats::start("") else { return };
    let hosts = [(); 2].map(|()| Host::up(""));
    let [here, there] =
        [(0, "here"), (1, "there")].map(|(at, name)| serve(&hosts[at], "work", says(name)));
    let _bridges = [
        nats.bridge(&hosts[0], &["--export=work"]),
        nats.bridge(&hosts[0], &["--import=work"]),
        nats.bridge(&hosts[1], &["--export=work", "--import=work"]),
    ];
    let client = hosts[0].connect();
    let call = || client.call_timeout("work", "", LONG);
    (0..50).for_each(|_| assert_eq!(call().unwrap().body(), "here"));
    drop(here);
    wait_until(|| call().unwrap().body() == "there");
    drop(there);
    let error = wait_for(|| call().err());
    assert_eq!((error.kind(), error.outcome()), (ErrorKind::NoService, Outcome::NotStarted));
}

#[test]
fn a_body_over_the_limit_of_nats_is_refused_by_name_and_the_bridge_carries_on() {
    let Some(pair) = Pair::with("max_payload: 4096", &[], |request: &Request<'_>| {
        request.reply(request.body().repeat(2))
    }) else {
        return;
    };
    // The second fits only without its headers, and the third has a reply that does not.
    for (len, outcome) in
        [(5000, Outcome::NotStarted), (4096, Outcome::NotStarted), (3000, Outcome::Answered)]
    {
        let error = ends(pair.call(vec![0; len]), ErrorKind::Limit, outcome);
        assert!(error.message().contains("`max_payload`, which is 4096"), "{error}");
    }
    assert_eq!(pair.call("a").unwrap().body(), "aa");
    assert!(!pair.importer.log().contains("lost") && !pair.exporter.log().contains("lost"));
}

#[test]
fn a_conversation_is_refused_without_being_started() {
    let Some(pair) = Pair::new(echo) else { return };
    let finished = pair.client.converse("work", "").and_then(|talk| talk.finish());
    let error = ends(finished, ErrorKind::Invalid, Outcome::NotStarted);
    assert!(error.message().contains("does not carry conversations"));
}

#[test]
fn a_stream_crosses_piece_by_piece_up_to_its_reply_or_its_failure() {
    let Some(pair) = Pair::new(|request: &Request<'_>| {
        (0..100).try_for_each(|index| request.send(Message::new(vec![7; 30_000]).code(index)))?;
        let last = Message::new("end").code(5);
        if request.body() == "fail" { request.fail(last) } else { request.reply(last) }
    }) else {
        return;
    };
    for body in ["", "fail"] {
        let mut stream = pair.client.stream("work", body).unwrap();
        for index in 0..100 {
            let Piece::Data(piece) = stream.receive().unwrap() else { panic!("it ended early") };
            assert_eq!((piece.len(), piece.code()), (30_000, index));
        }
        let reply = stream.finish().unwrap_or_else(|error| error.reply().unwrap().clone());
        assert_eq!((&reply.body()[..], reply.code()), (&b"end"[..], 5));
    }
    assert_eq!(pair.call("").unwrap().body().len(), 100 * 30_000 + 3);
}

#[test]
fn an_endless_stream_is_held_back_by_its_reader_and_ends_when_that_leaves() {
    let (sent, (ended, ends)) = (Arc::new(AtomicUsize::new(0)), std::sync::mpsc::channel());
    let count = sent.clone();
    let Some(pair) = Pair::new(move |request: &Request<'_>| {
        loop {
            request.send(vec![0; 100_000]).inspect_err(|error| _ = ended.send(error.kind()))?;
            count.fetch_add(1, SeqCst);
        }
    }) else {
        return;
    };
    let mut stream = pair.client.stream("work", "").unwrap();
    stream.receive().unwrap();
    wait_until(|| {
        let before = sent.load(SeqCst);
        std::thread::sleep(Duration::from_millis(1500));
        sent.load(SeqCst) == before
    });
    // Two links of 4 MiB, and the window between the bridges.
    assert!(sent.load(SeqCst) < 120);
    (0..200).for_each(|_| assert_ne!(stream.receive().unwrap(), Piece::End));
    drop(stream);
    assert_eq!(next(&ends), ErrorKind::Cancelled);
}

#[test]
fn a_burst_of_one_way_requests_arrives_whole_in_order_and_one_way() {
    let (record, bodies) = recorder();
    let Some(pair) = Pair::new(
        move |request: &Request<'_>| {
            if request.is_one_way() { record(request) } else { Ok(()) }
        },
    ) else {
        return;
    };
    (0..5000).for_each(|index| pair.client.send("work", index.to_string()).unwrap());
    (0..5000).for_each(|index| assert_eq!(next(&bodies), index.to_string()));
}

#[test]
fn calls_wait_their_turn_at_an_exporter_that_is_full() {
    let (handler, tokens) = holder();
    let Some(pair) = Pair::with("", &["--max-calls=2"], handler) else { return };
    let calls: Vec<_> = (0..6).map(|_| pair.client.begin("work", "").unwrap()).collect();
    for _ in 0..3 {
        let held = [next(&tokens), next(&tokens)];
        assert!(tokens.recv_timeout(Duration::from_millis(200)).is_err());
        held.into_iter().for_each(|token| token.reply("done").unwrap());
    }
    calls.into_iter().for_each(|call| assert_eq!(pair.client.wait(call).unwrap().body(), "done"));
}
