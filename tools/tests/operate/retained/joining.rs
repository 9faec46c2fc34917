//! Where retained events end and live ones begin: no gap, and no repeat.

use std::process::Command;
use std::sync::mpsc;
use std::time::Duration;

use super::*;
use crate::host::wait_until_asleep;

/// Has `subscriber` subscribe to "price.*" while the service is stopped, and posts one event before
/// that, one that reaches both it and the service, and one once it has called its argument.
fn overlap_with(subscriber: impl FnOnce(&Host, &dyn Fn()) -> Vec<String> + Send) {
    let host = &up("history = 9");
    let (poster, service) = (host.connect(), service_pid(host));
    poster.post("price.a", "before").unwrap();
    signal(service, Signal::SIGSTOP);
    let (subscribed, is_ready) = mpsc::channel();
    let received = thread::scope(|scope| {
        let subscriber = scope.spawn(move || subscriber(host, &|| subscribed.send(()).unwrap()));
        wait_until(|| is_subscribed(host, "price.*"));
        assert_eq!(poster.post("price.a", "during").unwrap().reached(), 2);
        signal(service, Signal::SIGCONT);
        is_ready.recv_timeout(LONG).unwrap();
        poster.post("price.a", "after").unwrap();
        subscriber.join().unwrap()
    });
    assert_eq!(received, ["price.a=before", "price.a=during", "+price.a=after"]);
}

#[test]
fn an_event_that_comes_both_ways_is_received_once() {
    overlap_with(|host, subscribed| {
        let endpoint = host.connect();
        let subscription = endpoint.subscribe(retained("price.*")).unwrap();
        subscribed();
        (0..3).map(|_| show(&next(&endpoint, subscription))).collect()
    });
}

#[test]
fn an_event_that_comes_both_ways_is_received_once_by_a_task() {
    overlap_with(|host, subscribed| {
        block_on(async {
            let endpoint = connect_tasks(host).await;
            let mut prices = endpoint.subscribe(retained("price.*")).await.unwrap();
            subscribed();
            let mut next = async || show(&prices.receive().await.unwrap());
            vec![next().await, next().await, next().await]
        })
    });
}

#[test]
fn a_handler_runs_only_after_the_subscription_has_its_values() {
    overlap_with(|host, subscribed| {
        let (endpoint, (sender, handled)) = (host.connect(), mpsc::channel());
        endpoint.handle_notices(move |_, event| sender.send(show(&event)).unwrap()).unwrap();
        endpoint.subscribe(retained("price.*")).unwrap();
        assert!(handled.try_recv().is_err());
        subscribed();
        let next = || {
            handled.try_recv().ok().or_else(|| {
                endpoint.turn_timeout(BRIEF).unwrap();
                None
            })
        };
        (0..3).map(|_| wait_for(next)).collect()
    });
}

#[test]
fn a_snapshot_has_the_events_of_a_batch_that_has_not_woken_the_service() {
    let host = up("history = 9");
    let poster = host.connect();
    poster.post("price.a", "1").unwrap();
    wait_until_asleep(service_pid(&host));
    poster.batch(|| {
        poster.post("price.a", "2").unwrap();
        assert_eq!(values(&host, "price.*"), ["price.a=1", "price.a=2"]);
    });
}

#[test]
fn a_service_that_cannot_read_a_poster_gives_no_snapshot_until_it_can() {
    let host = up("");
    let limit_descriptors = |limit: &str| {
        let arguments = [format!("--pid={}", service_pid(&host)), format!("--nofile={limit}:")];
        assert!(Command::new("prlimit").args(arguments).status().unwrap().success());
    };
    let (subscriber, poster) = (host.connect(), host.connect());
    subscriber.subscribe(retained("other")).unwrap();
    let open = std::fs::read_dir(format!("/proc/{}/fd", service_pid(&host))).unwrap().count();
    limit_descriptors(&(open + 2).to_string());
    poster.post("price.a", "held").unwrap();
    let refusals = [
        subscriber.subscribe(retained("price.*")).unwrap_err(),
        subscriber.clear_retained("price.a").unwrap_err(),
    ];
    for error in refusals {
        assert_eq!(error.kind(), ErrorKind::System, "{error}");
        assert!(error.message().contains("cannot read all its posters"), "{error}");
    }
    limit_descriptors("1024");
    let subscription = wait_for(|| subscriber.subscribe(retained("price.*")).ok());
    assert_eq!(show(&next(&subscriber, subscription)), "price.a=held");
}

/// The service is stopped and full, so the post of "price.late" waits. The service then reads, and
/// another post on the same endpoint overtakes the first.
#[test]
fn a_post_that_is_overtaken_while_the_service_is_full_still_comes() {
    for subscribes_first in [false, true] {
        let host = &up("[limits]\nnotice_window = 4");
        let (service, endpoint) = (service_pid(host), host.connect());
        let received = block_on(async {
            let poster = connect_tasks(host).await;
            poster.post("price.late", "old").await.unwrap();
            assert_eq!(figures(host)["names"], 1);
            signal(service, Signal::SIGSTOP);
            while poster.post_timeout("price.full", "", 5 * BRIEF).await.is_ok() {}
            let mut late = Box::pin(poster.post("price.late", "new"));
            let mut begin = async || {
                assert!(tokio::time::timeout(5 * BRIEF, &mut late).await.is_err());
            };
            if !subscribes_first {
                begin().await;
            }
            // Its request waits, and then reaches the service only after the overtaking post.
            host.order(&["pause", SERVICE]);
            let subscriber = thread::spawn(move || {
                let subscription = endpoint.subscribe(retained("price.late")).unwrap();
                (endpoint, subscription)
            });
            wait_until(|| is_subscribed(host, "price.late"));
            if subscribes_first {
                begin().await;
            }
            signal(service, Signal::SIGCONT);
            while poster.post_timeout("price.next", "", Duration::ZERO).await.is_err() {
                tokio::task::yield_now().await;
            }
            host.order(&["resume", SERVICE]);
            let (endpoint, subscription) = subscriber.join().unwrap();
            late.await.unwrap();
            poster.post("price.late", "last").await.unwrap();
            let rest = std::iter::repeat_with(|| show(&next(&endpoint, subscription)));
            rest.take_while(|it| it != "+price.late=last").collect::<Vec<_>>()
        });
        assert_eq!(received, ["price.late=old", "+price.late=new"]);
    }
}

#[test]
fn an_event_that_missed_the_service_comes_live_unless_a_later_value_has_replaced_it() {
    let host = &up("[limits]\nnotice_window = 4");
    let (poster, service) = (host.connect(), service_pid(host));
    poster.post("price.full", "").unwrap();
    host.order(&["pause", SERVICE]);
    thread::scope(|scope| {
        let subscriber = scope.spawn(|| values(host, "price.*.*"));
        wait_until(|| is_subscribed(host, "price.*.*"));
        signal(service, Signal::SIGSTOP);
        while poster.try_post("price.full", "").is_ok() {}
        for event in ["price.x.a", "price.x.b"] {
            let missed = poster.try_post(event, "missed").unwrap_err();
            assert_eq!(missed.delivery().unwrap().reached(), 1);
        }
        signal(service, Signal::SIGCONT);
        poster.post_timeout("price.x.a", "later", LONG).unwrap();
        host.order(&["resume", SERVICE]);
        assert_eq!(subscriber.join().unwrap(), ["price.x.a=later", "+price.x.b=missed"]);
    });
}

#[test]
fn a_subscription_that_gives_up_on_a_silent_service_is_ended() {
    let host = up("");
    let service = service_pid(&host);
    let impatient = host.builder().answer_timeout(25 * BRIEF);
    let endpoint = wait_for(|| impatient.connect().ok());
    signal(service, Signal::SIGSTOP);
    assert_eq!(endpoint.subscribe(retained("a")).unwrap_err().kind(), ErrorKind::TimedOut);
    wait_until(|| !is_subscribed(&host, "a"));
    block_on(async {
        let tasks = connect_tasks(&host).await;
        let subscribed = async {
            while !is_subscribed(&host, "b") {
                tokio::task::yield_now().await;
            }
        };
        tokio::select! {
            early = tasks.subscribe(retained("b")) => panic!("{early:?}"),
            () = subscribed => wait_until(|| !is_subscribed(&host, "b")),
        }
    });
    signal(service, Signal::SIGCONT);
    wait_until(|| figures(&host)["readers"] == 0);
}
