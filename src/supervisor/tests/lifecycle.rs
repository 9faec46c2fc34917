//! Starting, restarting, replacing, adopting and ending managed servers.

use ringbus_ipc::clock::NEVER;
use ringbus_ipc::process::Signal::{Kill, Terminate};

use super::*;
use crate::error::Error;
use crate::protocol::Standing;
use crate::status::ServerState;

impl Rig {
    fn restart(&mut self) -> Conn {
        self.order(Order::Restart("app".into()))
    }

    fn standing(&mut self, name: &str) -> Standing {
        let caller = self.join(OWNER);
        self.resolve(caller, service(name)).unwrap().standing
    }
}

#[test]
fn the_bus_is_ready_when_its_servers_offer_what_they_provide_and_then_it_sleeps() {
    let mut rig = Rig::new(app(|app| app.provides = vec!["x".into(), "y".into()]));
    assert_eq!((rig.standing("y"), rig.standing("z")), (Standing::Starting, Standing::Open));
    let conn = rig.serve(1, &["x"]);
    rig.pass(5000);
    assert_eq!(rig.server().state, ServerState::Starting);
    assert!(!rig.effects.contains(&Effect::Ready));
    rig.advertise(conn, "y").unwrap();
    assert_eq!(rig.server().state, ServerState::Running);
    assert!(rig.effects.contains(&Effect::Ready));
    rig.pass(1000);
    assert_eq!(rig.state.next_timer(), NEVER);
}

#[test]
fn a_server_whose_endpoints_or_offers_never_stop_changing_still_becomes_ready() {
    for (offer, seconds) in [(&[][..], 1), (&["passing"], 30)] {
        let mut rig = Rig::new(app(|_| ()));
        rig.serve(1, &["x"]);
        for _ in 0..10 * seconds {
            assert_eq!(rig.server().state, ServerState::Starting);
            let conn = rig.serve(1, offer);
            rig.handle(Input::Disconnected(conn));
            rig.pass(100);
        }
        assert_eq!(rig.server().state, ServerState::Running);
    }
}

#[test]
fn restarts_back_off_and_a_crash_loop_is_given_up_with_its_reason() {
    let mut rig = Rig::new(app(|app| app.max_backoff = seconds(1)));
    for (serial, delay) in (1..).zip([100, 200, 400, 800, 1000]) {
        rig.exit(serial, 3);
        rig.pass(delay - 1);
        assert_eq!((rig.running(), rig.server().state), (vec![], ServerState::Backoff));
        rig.pass(1);
        assert_eq!(rig.running(), [serial + 1]);
    }
    rig.exit(6, 3);
    let status = rig.server();
    assert_eq!((status.state, status.restarts), (ServerState::Failed, 6));
    let reason = status.reason.unwrap();
    assert!(reason.contains("6 times") && reason.contains("status 3 (last output: bye)"));
    assert_eq!(rig.state.next_timer(), NEVER);
    rig.restart();
    assert_eq!(rig.running(), [7]);
}

#[test]
fn a_server_can_be_retried_for_ever_and_orders_do_not_wait_for_ever() {
    let mut rig = Rig::new(app(|app| app.max_restarts = 0));
    rig.exit(1, 3);
    assert!(rig.server().reason.unwrap().contains(r#"set max_restarts = "unlimited""#));

    let order = rig.reload(app(|app| {
        (app.max_restarts, app.provides) = (Server::UNLIMITED, vec!["x".into()]);
    }));
    for failures in 1..100 {
        rig.exit(rig.running()[0], 3);
        assert_eq!(rig.server().state, ServerState::Backoff);
        let error = rig.outcome(order).map(|outcome| outcome.unwrap_err().message);
        assert_eq!(
            error.map(|it| it.contains("still being retried")),
            (failures == 6).then_some(true)
        );
        rig.pass(10_000);
    }
    rig.serve(rig.running()[0], &["x"]);
    assert_eq!(rig.server().state, ServerState::Running);
}

#[test]
fn the_start_each_order_and_the_shutdown_name_the_servers_that_they_wait_for() {
    let mut rig = Rig::new(app(|app| app.provides = vec!["x".into()]));
    assert_eq!(rig.state.manager.awaited(), ["app"]);
    rig.serve(1, &["x"]);
    assert!(rig.state.manager.awaited().is_empty());
    rig.restart();
    rig.serve(2, &["x"]);
    assert_eq!(rig.state.manager.awaited(), ["app"]);
    rig.exit(1, 0);
    assert!(rig.state.manager.awaited().is_empty());
    rig.handle(Input::Down);
    assert_eq!(rig.state.manager.awaited(), ["app"]);
}

#[test]
fn a_process_that_only_calls_is_drained_if_it_answers_and_else_terminated() {
    for (answers, sigterm_after) in [(true, 30_000), (false, 2000)] {
        let mut rig = Rig::new(app(|_| ()));
        let conn = rig.serve(1, &[]);
        rig.pass(1000);
        rig.handle(Input::Down);
        assert!(rig.is_drained(1));
        if answers {
            rig.change(conn, Change::WithdrawAll).unwrap();
        }
        rig.handle(Input::Disconnected(conn));
        rig.pass(sigterm_after - 1);
        assert_eq!(rig.signals, []);
        rig.pass(1);
        assert_eq!(rig.signals, [(1, Terminate)]);
    }
}

#[test]
fn only_a_changed_limit_or_umask_changes_the_fingerprint_of_the_first_release() {
    let fingerprint = |adjust: fn(&mut Server)| app(adjust).servers[0].fingerprint();
    assert_eq!(fingerprint(|_| ()), 0xDE33_961B_3061_867C);
    assert_ne!(fingerprint(|app| app.umask = 0o77), fingerprint(|_| ()));
    assert_ne!(fingerprint(|app| app.open_files = Some(64)), fingerprint(|_| ()));
}

#[test]
fn failures_far_apart_or_all_at_once_are_no_crash_loop() {
    let mut rig = Rig::serving(app(|app| (app.instances, app.max_restarts) = (8, 1)));
    for _ in 0..3 {
        rig.running().into_iter().for_each(|serial| rig.exit(serial, 1));
        rig.pass(100);
        rig.running().into_iter().for_each(|serial| _ = rig.serve(serial, &["x"]));
        rig.pass(10_000);
        assert_eq!((rig.server().state, rig.running().len()), (ServerState::Running, 8));
    }
}

#[test]
fn a_server_that_leaves_by_choice_is_replaced_however_often_and_its_callers_wait() {
    let mut rig = Rig::serving(app(|app| app.max_restarts = 1));
    for serial in 1..5 {
        rig.change(rig.processes[&serial].1[0], Change::WithdrawAll).unwrap();
        rig.pass(5000);
        assert_eq!(rig.standing("x"), Standing::Starting);
        rig.exit(serial, 0);
        rig.pass(100);
        rig.serve(serial + 1, &["x"]);
        rig.pass(1000);
    }
    assert_eq!(rig.server().state, ServerState::Running);
}

#[test]
fn callers_wait_for_a_server_that_is_coming_back_and_not_for_one_that_is_given_up() {
    let mut rig = Rig::serving(app(|app| app.max_restarts = 1));
    let caller = rig.join(OWNER);
    rig.handle(Input::Disconnected(rig.processes[&1].1[0]));
    assert_eq!(rig.standing("x"), Standing::Starting, "before its exit is seen");
    rig.exit(1, 1);
    assert_eq!(rig.resolve(caller, service("x")).unwrap().standing, Standing::Starting);
    assert_eq!(rig.standing("other"), Standing::Open);
    rig.pass(100);
    assert!(!rig.is_stale(caller));
    rig.exit(2, 1);
    assert!(rig.is_stale(caller));
    assert_eq!(rig.standing("x"), Standing::Open);
}

#[test]
fn a_rolling_restart_drains_each_old_instance_only_when_a_new_one_offers_all_that_it_did() {
    let mut rig = Rig::new(app(|app| app.instances = 2));
    rig.serve(1, &["x", "y"]);
    rig.serve(2, &["x", "y"]);
    rig.pass(1000);
    let order = rig.restart();
    for (old, new) in [(1, 3), (2, 4)] {
        assert_eq!(rig.running(), [old, old + 1, new]);
        rig.pass(5000);
        let conn = rig.serve(new, &["x"]);
        assert!(!rig.is_drained(old));
        rig.advertise(conn, "y").unwrap();
        assert!(rig.is_drained(old));
        assert_eq!((rig.server().state, rig.outcome(order)), (ServerState::Restarting, None));
        rig.exit(old, 0);
    }
    assert_eq!((rig.outcome(order), rig.running()), (Some(Ok(())), vec![3, 4]));
    assert_eq!((rig.server().restarts, rig.signals), (0, vec![]));
}

#[test]
fn a_new_version_with_other_services_is_ready_once_they_stop_changing() {
    let mut rig = Rig::serving(app(|_| ()));
    rig.restart();
    rig.serve(2, &["renamed"]);
    rig.pass(999);
    assert!(!rig.is_drained(1));
    rig.pass(1);
    assert!(rig.is_drained(1));
}

#[test]
fn a_restart_stops_at_a_new_instance_that_crashes_or_hangs_and_the_old_ones_stay() {
    let mut rig = Rig::serving(app(|app| app.instances = 2));
    let order = rig.restart();
    rig.exit(3, 1);
    assert!(rig.outcome(order).unwrap().unwrap_err().message.contains("kept its old instances"));

    let order = rig.restart();
    rig.pass(30_000);
    assert_eq!(rig.signals, [(4, Terminate)]);
    rig.exit(4, 1);
    assert!(rig.outcome(order).unwrap().unwrap_err().message.contains("start_timeout"));
    rig.pass(60_000);
    assert_eq!((rig.running(), rig.server().state), (vec![1, 2], ServerState::Running));
    assert!(!rig.is_drained(1) && !rig.is_drained(2));
}

#[test]
fn without_overlap_the_old_instance_goes_first_and_its_callers_wait() {
    let mut rig = Rig::serving(app(|app| app.overlap = false));
    let order = rig.restart();
    assert!(rig.is_drained(1));
    rig.change(rig.processes[&1].1[0], Change::WithdrawAll).unwrap();
    rig.pass(5000);
    assert_eq!((rig.running(), rig.standing("x")), (vec![1], Standing::Starting));
    rig.exit(1, 0);
    rig.serve(2, &["x"]);
    assert_eq!(rig.outcome(order), Some(Ok(())));
}

#[test]
fn a_reload_replaces_only_the_servers_whose_processes_would_differ() {
    let mut rig = Rig::serving(app(|_| ()));
    let order = rig.reload(app(|app| app.drain_timeout = seconds(1)));
    assert_eq!((rig.outcome(order), rig.running()), (Some(Ok(())), vec![1]));

    rig.reload(app(|app| _ = app.env.insert("A".into(), "b".into())));
    rig.serve(2, &["x"]);
    assert!(rig.is_drained(1));
    rig.exit(1, 0);

    let order = rig.reload(Policy::default());
    assert!(rig.is_drained(2) && rig.outcome(order).is_none());
    rig.exit(2, 0);
    assert_eq!(rig.outcome(order), Some(Ok(())));
    assert_eq!(rig.state.manager.status(rig.now), []);
}

#[test]
fn a_reload_that_fails_changes_nothing() {
    let mut rig = Rig::serving(app(|_| ()));
    let (before, order) = (rig.server(), rig.order(Order::Reload));
    rig.handle(Input::Reloaded(Some(order), Err(Error::invalid("line 3"))));
    assert_eq!(rig.outcome(order).unwrap().unwrap_err().message, "line 3");
    assert_eq!(rig.server(), before);
}

#[test]
fn a_stuck_instance_is_killed_and_replaced_and_that_never_gives_the_server_up() {
    let mut rig = Rig::serving(app(|app| app.max_restarts = 1));
    for serial in 1..4 {
        rig.say(rig.processes[&serial].1[0], ToSupervisor::Overrun { service: 0 });
        rig.pass(1000);
        assert_eq!(rig.signals.pop(), Some((serial, Kill)));
        rig.exit(serial, 9);
        rig.pass(100);
        rig.serve(serial + 1, &["x"]);
    }
    assert_eq!((rig.server().state, rig.server().restarts), (ServerState::Running, 3));
    assert!(rig.server().reason.unwrap().contains("time_limit"));
}

#[test]
fn an_instance_whose_handler_returns_just_late_is_spared() {
    let mut rig = Rig::serving(app(|_| ()));
    let conn = rig.processes[&1].1[0];
    rig.say(conn, ToSupervisor::Overrun { service: 0 });
    rig.pass(999);
    rig.say(conn, ToSupervisor::Recovered);
    rig.pass(60_000);
    assert_eq!(rig.signals, []);
}

#[test]
fn an_endpoint_with_the_wrong_badge_cannot_stand_in_for_a_process_or_get_it_killed() {
    let mut rig = Rig::new(app(|app| app.provides = vec!["x".into()]));
    let stranger = rig.hello(OWNER, None, Some(1));
    rig.advertise(stranger, "x").unwrap();
    rig.say(stranger, ToSupervisor::Overrun { service: 0 });
    rig.pass(5000);
    assert_eq!((rig.server().state, rig.signals), (ServerState::Starting, vec![]));
}

#[test]
fn going_down_drains_then_terminates_then_kills_and_at_last_gives_up() {
    let mut rig = Rig::serving(app(|_| ()));
    let order = rig.order(Order::Down);
    assert!(rig.is_drained(1));
    let late = rig.restart();
    assert_eq!(rig.outcome(late).unwrap().unwrap_err().kind, ErrorKind::NoSupervisor);
    rig.pass(29_999);
    assert_eq!(rig.signals, []);
    rig.pass(5001);
    assert_eq!((rig.outcome(order), &*rig.signals), (None, &[(1, Terminate), (1, Kill)][..]));
    rig.pass(5000);
    assert_eq!((rig.outcome(order), rig.effects.last()), (Some(Ok(())), Some(&Effect::Finished)));
}

#[test]
fn a_process_that_offers_nothing_is_ready_after_a_second_and_is_ended_by_signal() {
    let mut rig = Rig::new(app(|_| ()));
    rig.pass(1000);
    assert_eq!(rig.server().state, ServerState::Running);
    rig.handle(Input::Down);
    rig.handle(Input::Kill);
    assert_eq!(rig.signals, [(1, Terminate), (1, Kill)]);
}

#[test]
fn a_server_goes_down_after_those_that_call_it_unless_they_call_each_other() {
    for mutual in [false, true] {
        let mut config = app(|_| ());
        config.servers.push(Server::new("front", ["front"]));
        let mut rig = Rig::new(config);
        let (back, front) = (rig.serve(1, &["x"]), rig.serve(2, &["y"]));
        rig.resolve(front, service("x")).unwrap();
        if mutual {
            rig.resolve(back, service("y")).unwrap();
        }
        rig.handle(Input::Down);
        assert_eq!((rig.is_drained(2), rig.is_drained(1)), (true, mutual));
        rig.exit(2, 0);
        assert_eq!(rig.is_drained(1), !mutual);
        rig.exit(1, 0);
        assert_eq!(rig.effects.last(), Some(&Effect::Finished));
    }
}

#[test]
fn the_next_supervisor_adopts_what_runs_and_starts_only_what_is_missing() {
    let config = app(|app| app.instances = 3);
    let mut rig = Rig::serving(config.clone());
    rig.processes.remove(&1);
    let mut rig = rig.succeed(config);
    assert_eq!(rig.running(), [2, 3, 4]);
    rig.serve(2, &["x"]);
    rig.serve(4, &["x"]);
    rig.pass(60_000);
    assert_eq!((rig.server().state, rig.signals), (ServerState::Running, vec![]));
}

#[test]
fn an_adopted_instance_that_is_too_busy_to_return_is_waited_for_and_then_drained() {
    let mut rig = Rig::serving(app(|_| ())).succeed(app(|_| ()));
    rig.pass(5000);
    assert_eq!(rig.standing("x"), Standing::Starting);
    rig.handle(Input::Down);
    rig.serve(1, &[]);
    assert!(rig.is_drained(1));
    assert_eq!(rig.signals, []);
}

#[test]
fn an_adopted_instance_of_an_older_command_is_replaced_without_a_gap() {
    let mut rig = Rig::serving(app(|_| ())).succeed(app(|app| app.command.push("--new".into())));
    rig.serve(1, &["x"]);
    assert!(!rig.is_drained(1));
    rig.serve(2, &["x"]);
    assert!(rig.is_drained(1));
}

#[test]
fn servers_that_the_next_supervisor_was_not_told_of_run_on_until_a_reload() {
    let mut rig = Rig::serving(app(|app| app.instances = 2)).succeed(Policy::default());
    rig.serve(1, &["x"]);
    rig.exit(2, 1);
    rig.pass(60_000);
    assert!(rig.running() == [1] && !rig.is_drained(1));
    assert!(rig.server().reason.unwrap().contains("not in the configuration"));
    rig.reload(Policy::default());
    assert!(rig.is_drained(1));
}
