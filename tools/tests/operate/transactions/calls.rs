//! What travels with a call, and what makes a transaction rollback-only.

use ringbus::{Message, Piece, Workers};
use ringbus_transactions::{Answer, Participant, automatic};

use super::*;

#[test]
fn work_takes_effect_at_commit_and_never_after_a_rollback_or_a_drop() {
    let rig = Rig::new();
    rig.write_both().rollback();
    assert!(rig.a.has("aborted") && rig.b.has("aborted"));
    drop(rig.write_both());
    assert_eq!((rig.ask("a", "put x"), rig.settled()), ("outside".into(), [vec![], vec![]]));

    let transaction = rig.write_both();
    assert_eq!((rig.ask("a", "get"), rig.a.lines()), ("line".into(), vec![]));
    transaction.commit().unwrap();
    assert_eq!([rig.a.lines(), rig.b.lines()], [["line"], ["line"]]);
    rig.write_both().decide().unwrap();
    assert_eq!(rig.settled(), [["line", "line"], ["line", "line"]]);
}

#[test]
fn only_a_transaction_that_prepares_a_branch_is_logged() {
    let rig = Rig::new();
    for requests in [&[][..], &[("a", "put one")], &[("a", "get"), ("b", "get")]] {
        let transaction = rig.begin();
        requests.iter().for_each(|(service, request)| _ = rig.ask(service, request));
        transaction.commit().unwrap();
    }
    let figures = rig.figures();
    assert_eq!((&figures["committed"], &figures["log_syncs"]), (&3.into(), &0.into()));
    rig.write_both().commit().unwrap();
    assert_eq!(rig.figures()["log_syncs"], 1);
    assert_eq!(rig.settled(), [vec!["line", "one"], vec!["line"]]);
}

#[test]
fn it_travels_with_nested_calls_forwards_tokens_streams_and_conversations() {
    let rig = Rig::new();
    for commits in [false, true] {
        let transaction = rig.begin();
        rig.ask("a", "call b put nested");
        rig.ask("a", "forward b put onward");
        rig.ask("b", "defer deferred");
        let mut stream = rig.client.stream("a", "put streamed").unwrap();
        while stream.receive().unwrap() != Piece::End {}
        let conversation = rig.client.converse("a", "converse").unwrap();
        conversation.send("said").unwrap();
        conversation.finish().unwrap();
        if commits { transaction.commit().unwrap() } else { transaction.rollback() }
    }
    assert_eq!(
        rig.settled(),
        [["forwarded", "said", "streamed"], ["deferred", "nested", "onward"]]
    );
}

#[test]
fn a_failure_anywhere_makes_it_rollback_only_even_if_its_caller_carries_on() {
    let rig = Rig::new();
    for (request, why) in [
        ("fail", "no funds"),
        ("reject", "busy"),
        ("unknown", "panicked"),
        ("mark frozen\naccount", "frozen account"),
        ("ignore b fail", "no funds"),
        ("leave b put unawaited", "had not been collected"),
        ("forward b fail", "no funds"),
        ("forward nobody put lost", "nobody"),
    ] {
        let transaction = rig.write_both();
        _ = rig.client.call("a", request);
        assert!(transaction.rollback_only().is_some_and(|it| it.contains(why)), "{request}");
        rolled_back(transaction.commit(), why);
    }
    let transaction = rig.write_both();
    rig.b.set("refuse");
    rolled_back(transaction.commit(), "\"b\" failed: a constraint does not hold");
    assert_eq!(rig.settled(), [NONE, NONE]);
}

#[test]
fn a_call_that_is_unfinished_or_given_up_keeps_it_from_committing() {
    let rig = Rig::new();
    let transaction = rig.write_both();
    let call = rig.client.begin("a", "put more").unwrap();
    wait_until(|| rig.client.has_reply().unwrap());
    rolled_back(transaction.commit(), "had not been collected");
    rig.client.wait(call).unwrap();

    let transaction = rig.write_both();
    let conversation = rig.client.converse("a", "converse").unwrap();
    conversation.send("half").unwrap();
    drop(conversation);
    rolled_back(transaction.commit(), "given up");
    assert_eq!(rig.settled(), [NONE, NONE]);
}

#[test]
fn what_was_not_started_or_is_outside_it_does_not_affect_it() {
    let rig = Rig::new();
    let transaction = rig.write_both();
    assert_eq!(rig.client.call("nobody", "").unwrap_err().outcome(), Outcome::NotStarted);
    let outside = rig.client.call("a", Message::new("fail").outside_transaction()).unwrap();
    assert_eq!(outside.body(), "outside");
    rig.client.send("a", "fail").unwrap();
    let explicit = || Message::new("put never").in_transaction(&transaction);
    assert_eq!(rig.client.send("a", explicit()).unwrap_err().kind(), ErrorKind::Invalid);
    assert_eq!(Transaction::begin(&rig.client, LONG).unwrap_err().kind(), ErrorKind::Invalid);

    let suspended = rig.client.set_transaction(None).unwrap();
    rig.write_both().rollback();
    rig.client.call("b", Message::new("put explicit").in_transaction(&suspended)).unwrap();
    transaction.commit().unwrap();
    let late = rig.client.call("a", Message::new("put late").in_transaction(&suspended));
    assert_eq!(late.unwrap_err().kind(), ErrorKind::Invalid);
    assert_eq!(rig.settled(), [vec!["line"], vec!["explicit", "line"]]);
}

#[test]
fn a_service_cannot_work_in_it_after_answering() {
    let rig = Rig::new();
    let transaction = rig.write_both();
    rig.ask("a", "late b put late");
    wait_until(|| rig.a.has("refused-late") || rig.a.has("accepted-late"));
    transaction.commit().unwrap();
    assert!(rig.a.has("refused-late"));
    assert_eq!(rig.settled(), [["line"], ["line"]]);
}

#[test]
fn a_handler_that_runs_during_a_wait_is_no_part_of_the_waiters_transaction() {
    let rig = Rig::new();
    let relay = |request: &ringbus::Request<'_>| {
        request.reply(request.endpoint().call("a", "put x")?.body())
    };
    rig.client.advertise("relay", relay).unwrap();
    let transaction = rig.begin();
    let outside = rig.client.call("relay", Message::default().outside_transaction()).unwrap();
    assert_eq!(
        (&outside.body().to_text().unwrap()[..], &rig.ask("relay", "")[..]),
        ("outside", "done")
    );
    rig.ask("b", "put y");
    transaction.commit().unwrap();
    assert_eq!(rig.settled(), [["x"], ["y"]]);
}

#[test]
fn later_calls_go_to_the_instance_with_the_branch_although_another_is_idle() {
    let rig = Rig::new();
    let _more = [serve(&rig.host, "a"), serve(&rig.host, "a")];
    for round in 0..10 {
        let transaction = rig.begin();
        // The first branch is opened by way of another service, or by calls that overlap.
        if round % 2 == 0 {
            rig.ask("b", "call a put 0");
        }
        let calls = [1, 2, 3, 4].map(|_| rig.client.begin("a", "put 0").unwrap());
        calls.into_iter().for_each(|call| _ = rig.client.wait(call).unwrap());
        // A conversation keeps that instance from looking idle.
        let busy = rig.client.converse("a", "converse").unwrap();
        busy.send("0").unwrap();
        for (service, request) in [("a.other", "get"), ("b", "call a.other get")] {
            assert!(rig.ask(service, request).starts_with("0,0,0,0"), "round {round}");
        }
        busy.finish().unwrap();
        let expected = if round % 2 == 0 { 6 } else { 5 };
        assert_eq!(rig.ask("a", "get").split(',').count(), expected);
        transaction.commit().unwrap();
    }
}

#[test]
fn the_timeout_interrupts_a_blocked_branch_and_ends_later_calls() {
    let rig = Rig::new();
    // Longer each time, until the call has started before it.
    let timeouts = (0..).map(|doublings| 5 * BRIEF * (1 << doublings));
    for timeout in timeouts.take_while(|_| !rig.a.has("blocked")) {
        let transaction = Transaction::begin(&rig.client, timeout).unwrap();
        _ = rig.client.call("a", "block");
        wait_until(|| transaction.has_timed_out());
        let late = rig.client.call("b", "put late").unwrap_err();
        assert_eq!((late.kind(), late.outcome()), (ErrorKind::TimedOut, Outcome::NotStarted));
        rolled_back(transaction.commit(), "");
    }
    assert_eq!(rig.settled(), [NONE, NONE]);
    assert!(rig.a.has("interrupted") && rig.figures()["rolled_back"] != 0);
}

#[test]
fn a_call_is_refused_if_the_only_instance_left_is_not_the_one_with_the_branch() {
    let rig = Rig::new();
    let transaction = rig.write_both();
    rig.ask("a.other", "withdraw a");
    let _successor = serve(&rig.host, "a");
    // These leave the endpoint with a cached route to the successor.
    for _ in 0..3 {
        rig.client.call("a", Message::new("get").outside_transaction()).unwrap();
    }
    let refused = rig.client.call("a", "get").unwrap_err();
    assert_eq!((refused.kind(), refused.outcome()), (ErrorKind::NoService, Outcome::NotStarted));
    transaction.commit().unwrap();
    assert_eq!(rig.settled(), [["line"], ["line"]]);
}

#[test]
fn the_timeout_rolls_back_an_only_branch_whose_session_is_kept_during_the_commit() {
    let rig = Rig::new();
    // Longer each time, until the call has been answered before it.
    for timeout in (0..).map(|doublings| 25 * BRIEF * (1 << doublings)) {
        let transaction = Transaction::begin(&rig.client, timeout).unwrap();
        if rig.client.call("a", "keep line").is_ok() {
            rolled_back(transaction.commit(), "");
            break;
        }
        transaction.rollback();
        _ = std::fs::remove_file(rig.a.0.join("interrupted"));
    }
    assert_eq!(rig.settled(), [NONE, NONE]);
}

#[test]
fn a_reply_in_place_of_a_stuck_handler_does_not_let_half_of_its_work_commit() {
    let rig = Rig::with(&format!("{COORDINATOR}[services.transfer]\ntime_limit = '200ms'\n"));
    let _server = Workers::spawn(&rig.host.builder(), 1, |server| {
        server.on_time_limit(|_, token| _ = token.reply("try later"))?;
        let flags = Folder::new(rig.host.path("a"));
        server.advertise("transfer", move |request| {
            request.endpoint().call("a", "put debit")?;
            wait_until(|| flags.has("unstuck"));
            request.endpoint().call("b", "put credit")?;
            request.reply("moved")
        })
    })
    .unwrap();
    let transaction = rig.begin();
    _ = rig.client.call("transfer", "");
    rig.a.set("unstuck");
    rolled_back(transaction.commit(), "time limit");
    assert_eq!(rig.settled(), [NONE, NONE]);
}

#[test]
fn a_service_can_begin_its_own_and_an_initiator_can_have_a_branch() {
    let rig = Rig::new();
    let own = Participant::start(Folder::new(rig.host.path("own")), &rig.host.builder()).unwrap();
    let store = own.clone();
    let handler = automatic(LONG, move |request, transaction| {
        let mut session = store.join(transaction)?;
        assert_eq!(store.join(transaction).unwrap_err().kind(), ErrorKind::Invalid);
        session.push(request.body().to_text()?);
        Ok(match request.endpoint().call("a", request.body()) {
            Ok(_) => Answer::Reply("moved".into()),
            Err(_) => Answer::Fail("not moved".into()),
        })
    });
    rig.client.advertise("transfer", handler).unwrap();
    assert_eq!(rig.ask("transfer", "put 1"), "moved");
    assert_eq!(rig.client.call("transfer", "fail").unwrap_err().kind(), ErrorKind::Failed);
    let refused = rig.client.call("transfer", "mark no").unwrap_err();
    assert!(refused.message().contains("was rolled back: no"), "{refused}");
    let callers = rig.begin();
    rig.ask("transfer", "put 2");
    callers.rollback();
    assert_eq!(
        (&rig.settled()[0][..], own.resource().lines()),
        (&["1".into()][..], vec!["put 1".into()])
    );
}

#[test]
fn users_headers_stay_as_they_are_and_never_show_the_transaction() {
    let rig = Rig::new();
    let mirror = |request: &ringbus::Request<'_>| {
        request.reply(
            Message::like(request.body()).header("seen", request.body().headers().as_str().trim()),
        )
    };
    rig.client.advertise("mirror", mirror).unwrap();
    let transaction = rig.write_both();
    let reply = rig.client.call("mirror", Message::default().header("tenant", "acme")).unwrap();
    assert_eq!(reply.body().headers().as_str(), "tenant:acme\nseen:tenant:acme\n");
    transaction.commit().unwrap();
}

#[test]
fn without_a_coordinator_the_error_says_what_to_add() {
    let host = Host::up("");
    let error = Transaction::begin(&host.connect(), LONG).unwrap_err();
    assert!(
        error.kind() == ErrorKind::NoService && error.message().contains("[transactions]"),
        "{error}"
    );
    assert!(host.refusal(&["transactions"], 3).contains("[transactions]"));
}
