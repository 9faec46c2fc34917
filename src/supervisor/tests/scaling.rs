//! How many instances a server has: by order, and by its load.

use ringbus_ipc::clock::NEVER;

use super::*;
use crate::status::ServerState;

fn elastic() -> Config {
    app(|app| app.max_instances = Some(3))
}

impl Rig {
    fn set_load(&mut self, serial: Serial, running: u64, queued: u64) {
        let load = self.loads.entry(self.ids[&self.processes[&serial].1[0]]).or_default();
        *load = Load { calls: load.calls + 1, running, queued };
    }

    fn scale(&mut self, size: usize) -> Conn {
        self.order(Order::Scale("app".into(), size))
    }
}

#[test]
fn a_lasting_queue_adds_instances_one_at_a_time_up_to_the_most() {
    let mut rig = Rig::serving(elastic());
    rig.set_load(1, 1, 50);
    for serial in [2, 3] {
        rig.pass(10_000);
        assert_eq!(rig.running().len() as u64, serial, "the last one is not ready yet");
        rig.serve(serial, &["x"]);
    }
    rig.pass(100_000);
    assert_eq!(rig.running(), [1, 2, 3]);
}

#[test]
fn a_passing_queue_adds_none() {
    let mut rig = Rig::serving(elastic());
    for queued in [50, 50, 0].repeat(10) {
        rig.set_load(1, 1, queued);
        rig.pass(200);
    }
    assert_eq!((rig.running(), rig.samples), (vec![1], 30));
}

#[test]
fn instances_are_drained_as_far_as_the_load_has_fallen() {
    let mut rig = Rig::serving(app(|app| app.instances = 3));
    rig.reload(elastic());
    rig.set_load(3, 1, 0);
    rig.pass(29_000);
    assert_eq!(rig.server().wanted, 3);
    rig.pass(100_000);
    assert_eq!(rig.server().wanted, 2);
    assert!(rig.is_drained(1));
    rig.set_load(3, 0, 0);
    rig.pass(60_000);
    assert!(rig.is_drained(2) && !rig.is_drained(3));
    rig.pass(60_000);
    assert_eq!(rig.state.next_timer(), NEVER);
}

#[test]
fn an_idle_server_is_not_sampled_until_a_caller_asks_for_its_route_again() {
    let mut rig = Rig::serving(elastic());
    let caller = rig.join(OWNER);
    rig.resolve(caller, service("x")).unwrap();
    rig.pass(2000);
    assert_eq!(rig.state.next_timer(), NEVER);
    assert!(rig.is_stale(caller), "or its next call would go unnoticed");

    rig.resolve(caller, service("x")).unwrap();
    rig.set_load(1, 1, 50);
    rig.pass(600);
    assert_eq!(rig.running(), [1, 2]);
}

#[test]
fn a_call_that_set_out_just_before_its_route_was_outdated_is_noticed() {
    let mut rig = Rig::serving(elastic());
    let caller = rig.join(OWNER);
    rig.resolve(caller, service("x")).unwrap();
    rig.pass(1000);
    assert!(rig.is_stale(caller));
    rig.set_load(1, 1, 50);
    rig.pass(600);
    assert_eq!(rig.running(), [1, 2]);
}

#[test]
fn absurd_counters_do_no_harm() {
    let mut rig = Rig::serving(app(|app| (app.instances, app.max_instances) = (2, Some(3))));
    [1, 2].into_iter().for_each(|serial| rig.set_load(serial, u64::MAX, u64::MAX));
    rig.pass(1000);
    rig.serve(3, &["x"]);
    rig.pass(100_000);
    assert_eq!(rig.server().wanted, 3);
}

#[test]
fn a_size_that_was_ordered_holds_against_the_load_and_a_crash_until_the_next_reload() {
    let mut rig = Rig::serving(elastic());
    let order = rig.scale(5);
    (2..5).for_each(|serial| _ = rig.serve(serial, &["x"]));
    assert_eq!(rig.outcome(order), None);
    rig.serve(5, &["x"]);
    assert_eq!(rig.outcome(order), Some(Ok(())));

    let mut rig = rig.succeed(elastic());
    rig.pass(100_000);
    assert_eq!((rig.server().wanted, rig.samples), (5, 0));
    rig.reload(app(|_| ()));
    assert_eq!(rig.server().wanted, 1);
}

#[test]
fn the_next_supervisor_keeps_no_ordered_size_that_it_would_refuse() {
    let mut rig = Rig::serving(app(|_| ()));
    rig.scale(3);
    let rig = rig.succeed(app(|app| app.scalable = false));
    assert_eq!(rig.server().wanted, 1);
}

#[test]
fn scaling_to_nothing_stops_a_server_and_impossible_orders_are_refused() {
    let mut rig = Rig::serving(app(|_| ()));
    let order = rig.scale(0);
    assert!(rig.is_drained(1));
    assert_eq!((rig.server().state, rig.outcome(order)), (ServerState::Stopping, None));
    rig.exit(1, 0);
    assert_eq!((rig.server().state, rig.outcome(order)), (ServerState::Stopped, Some(Ok(()))));
    for (order, kind) in [
        (Order::Restart("app".into()), ErrorKind::Invalid),
        (Order::Scale("app".into(), 1025), ErrorKind::Invalid),
        (Order::Scale("other".into(), 1), ErrorKind::NoService),
    ] {
        let conn = rig.order(order);
        assert_eq!(rig.outcome(conn).unwrap().unwrap_err().kind, kind);
    }
}
