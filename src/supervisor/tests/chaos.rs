//! Orders, crashes and delays in every order, after which the servers must still become steady.

use proptest::prelude::*;
use ringbus_ipc::clock::NEVER;

use super::*;
use crate::status::{ProcessState, ServerState};

#[derive(Debug, Clone)]
enum Step {
    Pass(u64),
    Serve(usize),
    Exit(usize, i32),
    Overrun(usize),
    Restart,
    Scale(usize),
    Reload { version: u8, instances: usize, overlap: bool },
    Succeed,
}

fn step() -> impl Strategy<Value = Step> {
    let reload = |(version, instances, overlap)| Step::Reload { version, instances, overlap };
    prop_oneof![
        3 => (0..16u32).prop_map(|power| Step::Pass(1 << power)),
        4 => (0..8usize).prop_map(Step::Serve),
        3 => (0..8usize, 0..2).prop_map(|(which, status)| Step::Exit(which, status)),
        1 => (0..8usize).prop_map(Step::Overrun),
        1 => Just(Step::Restart),
        1 => (0..4usize).prop_map(Step::Scale),
        1 => (0..2u8, 0..4usize, any::<bool>()).prop_map(reload),
        1 => Just(Step::Succeed),
    ]
}

impl Rig {
    fn pick(&self, which: usize) -> Option<Serial> {
        self.running().get(which % self.processes.len().max(1)).copied()
    }

    /// Has every process do promptly what is expected of it, for a while.
    fn behave(&mut self) {
        for _ in 0..50 {
            for serial in self.running() {
                if self.processes[&serial].1.is_empty() {
                    self.serve(serial, &["x"]);
                }
                if self.is_drained(serial) || self.signals.iter().any(|sent| sent.0 == serial) {
                    self.exit(serial, 0);
                }
            }
            self.pass(500);
        }
    }
}

proptest! {
    #[test]
    fn whatever_happens_every_order_is_answered_and_the_servers_become_steady(
        steps in prop::collection::vec(step(), 0..40),
        down in any::<bool>(),
    ) {
        let mut config = app(|app| (app.instances, app.max_restarts) = (2, 2));
        let (mut rig, mut orders) = (Rig::new(config.clone()), Vec::new());
        for step in steps {
            match step {
                Step::Pass(millis) => rig.pass(millis),
                Step::Serve(which) => _ = rig.pick(which).map(|serial| rig.serve(serial, &["x"])),
                Step::Exit(which, status) => _ = rig.pick(which).map(|one| rig.exit(one, status)),
                Step::Overrun(which) => {
                    let conn = rig.pick(which).and_then(|one| rig.processes[&one].1.first().copied());
                    _ = conn.map(|conn| rig.say(conn, ToSupervisor::Overrun { service: 0 }));
                }
                Step::Restart => orders.push(rig.order(Order::Restart("app".into()))),
                Step::Scale(size) => orders.push(rig.order(Order::Scale("app".into(), size))),
                Step::Reload { version, instances, overlap } => {
                    let app = &mut config.servers[0];
                    app.command = vec![version.to_string().into()];
                    (app.instances, app.overlap) = (instances, overlap);
                    orders.push(rig.reload(config.clone()));
                }
                Step::Succeed => (rig, orders) = (rig.succeed(config.clone()), Vec::new()),
            }
            let status = rig.server();
            let ready = status.instances.iter().filter(|one| one.state == ProcessState::Ready);
            prop_assert!(ready.count() <= status.wanted, "{status:?}");
        }
        if down {
            orders.push(rig.order(Order::Down));
        }
        rig.behave();
        for order in orders {
            prop_assert!(rig.outcome(order).is_some());
        }
        prop_assert_eq!(rig.state.next_timer(), NEVER);
        if down {
            prop_assert!(rig.running().is_empty() && rig.effects.contains(&Effect::Finished));
        } else if rig.server().state != ServerState::Failed {
            prop_assert_eq!(rig.running().len(), rig.server().wanted);
        }
    }
}
