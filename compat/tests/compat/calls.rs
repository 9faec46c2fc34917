//! Each kind of client calls each kind of server, under each supervisor.

use crate::host::Host;
use crate::version::{PEERS, VERSIONS};

fn in_every_mix(scenario: &str) {
    for supervisor in VERSIONS {
        let host = Host::up(supervisor, "");
        let mut servers = host.serve();
        for client in PEERS {
            host.client(client, &["call", scenario]).succeeds();
        }
        assert!(servers.iter_mut().all(|server| server.is_running()));
    }
}

macro_rules! scenarios {
    ($($test:ident: $scenario:literal,)*) => {
        $(#[test]
        fn $test() {
            in_every_mix($scenario);
        })*
    };
}

scenarios! {
    plain_typed_and_gathered_calls: "plain",
    labels_codes_ids_deadlines_and_identities: "metadata",
    errors_keep_their_kind_and_outcome: "errors",
    large_and_borrowed_bodies: "bodies",
    one_way_requests: "one-way",
    pipelined_calls: "pipelined",
    deferred_replies: "deferred",
    streams: "streams",
    conversations: "conversations",
    forwards: "forwards",
    a_running_call_is_told_that_it_is_cancelled: "cancel-running",
    a_queued_call_that_is_cancelled_or_expires_never_runs: "cancel-queued",
    calls_are_balanced_over_instances_of_both_versions: "pool",
}

#[test]
fn a_server_that_dies_in_a_call_leaves_its_outcome_unknown() {
    for supervisor in VERSIONS {
        let host = Host::up(supervisor, "");
        for client in PEERS {
            let servers = host.serve();
            host.client(client, &["call", "death"]).succeeds();
            servers.into_iter().for_each(|mut server| _ = server.succeeds());
        }
    }
}
