//! The tokio front.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};
use std::task::{Context, Wake};
use std::time::Duration;

use ringbus::tokio::{Endpoint, Request};
use ringbus::{Builder, ErrorKind, Message, Mode, Outcome, Piece, Result, Subscribe};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::runtime::{self, Runtime};
use tokio::sync::Barrier;
use tokio::task::JoinSet;
use tokio::time::timeout;

use crate::rig::*;

pub fn runtime(threads: bool) -> Runtime {
    let mut builder = if threads {
        runtime::Builder::new_multi_thread()
    } else {
        runtime::Builder::new_current_thread()
    };
    builder.enable_all().build().unwrap()
}

/// Runs `test` on each kind of runtime.
pub fn on_both(bus: &Bus, mut test: impl AsyncFnMut(Endpoint)) {
    for threads in [false, true] {
        runtime(threads)
            .block_on(async { test(Endpoint::connect(&bus.builder()).await.unwrap()).await });
    }
}

/// In a role: serves on the kind of runtime that its argument names.
pub fn serve(set_up: impl AsyncFnOnce(&Endpoint) -> Result<()>) -> Result<()> {
    runtime(argument() == "threads").block_on(async {
        let endpoint = Endpoint::connect(&Builder::new()).await?;
        set_up(&endpoint).await?;
        say("ready");
        endpoint.run().await
    })
}

#[test]
fn many_tasks_share_one_client_and_each_gets_its_own_replies() {
    let echo = server(echo);
    let bus = Bus::with(|policy| policy.limits.window = 16);
    let _server = bus.start(&echo);
    on_both(&bus, async |client| {
        let task = |task: usize| {
            let client = client.clone();
            async move {
                for n in 0..50 {
                    let body = pattern(task + n, task * n * 5);
                    assert!(client.call("echo", &body).await.unwrap().body() == &body);
                }
            }
        };
        (0..100).map(task).collect::<JoinSet<_>>().join_all().await;
        ends(client.call("missing", "").await, ErrorKind::NoService, Outcome::NotStarted);
    });
}

#[test]
fn a_typed_handler_replies_or_fails_and_is_given_no_other_type() {
    let halver = role(|_| {
        serve(async |endpoint| {
            let halve = async |number: u32| match number % 2 {
                0 => Ok(number / 2),
                _ => Err(ringbus::Error::new(ErrorKind::Failed, "it is odd")),
            };
            endpoint.advertise_typed("halve", halve).await
        })
    });
    let bus = Bus::new();
    let _server = bus.start(&halver);
    on_both(&bus, async |client| {
        assert_eq!(client.call_typed::<u32, u32>("halve", &8).await.unwrap(), 4);
        let odd = client.call_typed::<u32, u32>("halve", &7).await.unwrap_err();
        assert_eq!(odd.reply().unwrap().reason(), Some("it is odd"));
        ends(client.call("halve", "8").await, ErrorKind::WrongType, ringbus::Outcome::NotStarted);
    });
}

#[test]
fn a_request_to_leave_ends_a_subscribers_wait_unless_a_server_is_in_run() {
    let bus = Bus::new();
    on_both(&bus, async |subscriber| {
        let mut ticks = subscriber.subscribe("tick").await.unwrap();
        let waiting = tokio::spawn(async move { ticks.receive().await });
        tokio::task::yield_now().await;
        assert!(!subscriber.is_stopping());
        subscriber.stopper().stop();
        assert!(subscriber.is_stopping());
        fails(waiting.await.unwrap(), ErrorKind::Stopping);
    });
    on_both(&bus, async |server| {
        server.advertise("idle", async |request| request.reply("")).await.unwrap();
        let mut ticks = server.subscribe("tick").await.unwrap();
        server.stopper().stop();
        fails(ticks.receive().await, ErrorKind::Stopping);
        server.run().await.unwrap();
        assert!(tokio::time::timeout(BRIEF, ticks.receive()).await.is_err());
    });
}

#[test]
fn ten_thousand_calls_are_in_flight_on_one_thread_while_its_timers_run() {
    let barrier = role(|_| {
        serve(async |endpoint| {
            let all = Arc::new(Barrier::new(10_001));
            let meet = move |request: Request| {
                let all = all.clone();
                async move {
                    all.wait().await;
                    request.reply(request.body())
                }
            };
            endpoint.advertise("meet", meet).await
        })
    });
    let bus = Bus::new();
    let _server = bus.start(&barrier);
    runtime(false).block_on(async {
        let client = Endpoint::connect(&bus.builder()).await.unwrap();
        let call = |n: u32| {
            let client = client.clone();
            async move {
                assert_eq!(
                    client.call("meet", &n.to_le_bytes()).await.unwrap().body(),
                    &n.to_le_bytes()
                )
            }
        };
        let calls: JoinSet<_> = (0..10_000).map(call).collect();
        // No call can end until this task's timers have fired and it has made the last.
        let mut admin = bus.admin();
        while admin.status().unwrap().services[0].instances[0].calls < 10_000 {
            tokio::time::sleep(Duration::from_millis(1)).await;
        }
        call(10_000).await;
        calls.join_all().await;
    });
}

#[test]
fn a_task_that_never_has_to_wait_still_lets_timers_run() {
    let echo = server(echo);
    let bus = Bus::new();
    let _server = bus.start(&echo);
    on_both(&bus, async |client| {
        let calling = async { while client.call("echo", "").await.is_ok() {} };
        let posting = async { while client.post("unheard", "").await.is_ok() {} };
        assert!(timeout(BRIEF, calling).await.and(timeout(BRIEF, posting).await).is_err());
    });
}

#[test]
fn dropping_a_call_cancels_it_and_its_handler_hears_of_that() {
    let patient = role(|_| {
        serve(async |endpoint| {
            let wait = async |request: Request| {
                say("started");
                say(format!("{:?}", request.unwanted().await.kind()));
                Ok(())
            };
            endpoint.advertise("wait", wait).await
        })
    });
    let bus = Bus::with(|policy| policy.limits.max_calls = 2);
    let mut server = bus.start(&patient);
    let runtime = runtime(true);
    let client = runtime.block_on(Endpoint::connect(&bus.builder())).unwrap();
    let begin = || {
        runtime.spawn({
            let client = client.clone();
            async move { client.call("wait", "").await }
        })
    };
    // More than `max_calls`, so each must have given its place back.
    for _ in 0..10 {
        let call = begin();
        server.expect("started");
        call.abort();
        server.expect("Cancelled");
    }
    let call = begin();
    server.expect("started");
    server.kill();
    ends(runtime.block_on(call).unwrap(), ErrorKind::PeerDied, Outcome::Unknown);
}

#[test]
fn an_asynchronous_handler_that_panics_errs_or_overruns_fails_only_its_own_call() {
    let moody = role(|_| {
        serve(async |endpoint| {
            let moody = async |request: Request| {
                tokio::task::yield_now().await;
                match &request.body()[..] {
                    b"panic" => panic!("on purpose"),
                    b"err" => request.body().decode::<u8>().map(drop),
                    b"drop" => Ok(()),
                    b"keep" => {
                        std::thread::spawn(move || request.reply("kept"));
                        Ok(())
                    }
                    b"forward" => request.forward("moody", "keep"),
                    _ => request.fail(Message::default().code(5)),
                }
            };
            endpoint.advertise("moody", moody).await?;
            endpoint.advertise("stuck", async |_| std::future::pending().await).await
        })
    });
    let bus = Bus::with(|policy| {
        policy.services.push(Default::default());
        (policy.services[0].pattern, policy.services[0].time_limit) = ("stuck".into(), Some(BRIEF));
    });
    for flavour in ["", "threads"] {
        let (_server, client) = (bus.start_with(&moody, flavour), bus.connect());
        assert!(
            fails(client.call("moody", "panic"), ErrorKind::Aborted)
                .to_string()
                .contains("on purpose")
        );
        fails(client.call("moody", "err"), ErrorKind::WrongType);
        fails(client.call("moody", "drop"), ErrorKind::Aborted);
        assert_eq!(fails(client.call("moody", ""), ErrorKind::Failed).reply().unwrap().code(), 5);
        assert_eq!(client.call("moody", "forward").unwrap().body(), "kept");
        assert!(
            fails(client.call("stuck", ""), ErrorKind::TimedOut)
                .to_string()
                .contains("`time_limit`")
        );
    }
}

#[test]
fn a_limit_on_handlers_keeps_order_and_a_drain_waits_for_them() {
    let bus = Bus::new();
    on_both(&bus, async |server| {
        let next = Arc::new(AtomicUsize::new(0));
        let counted = next.clone();
        let count = move |request: Request| {
            let next = counted.clone();
            async move {
                tokio::task::yield_now().await;
                let n = request.body().code() as usize;
                Ok(_ = next.compare_exchange(n, n + 1, SeqCst, SeqCst))
            }
        };
        server.advertise_limited("count", 1, count).await.unwrap();
        let client = Endpoint::connect(&bus.builder()).await.unwrap();
        for n in 0..3000 {
            client.send("count", Message::default().code(n)).await.unwrap();
        }
        server.stopper().stop();
        server.run().await.unwrap();
        assert_eq!(next.load(SeqCst), 3000);
        fails(client.send("count", "").await, ErrorKind::NoService);
    });
}

#[test]
fn streams_and_conversations_work_on_both_sides_and_end_in_an_error_at_a_death() {
    let talker = role(|_| {
        serve(async |endpoint| {
            let stream = async |request: Request| {
                let (len, mut stream) = (request.body().code() as usize, request.stream());
                stream.write_all(&pattern(0, len)).await?;
                Ok(stream.shutdown().await?)
            };
            let repeat = async |request: Request| {
                while let Piece::Data(body) = request.receive().await? {
                    request.send(&body).await?;
                }
                request.reply("bye")
            };
            endpoint
                .advertise("stream", stream)
                .await
                .and(endpoint.advertise("repeat", repeat).await)
        })
    });
    let bus = Bus::new();
    on_both(&bus, async |client| {
        let mut server = bus.start(&talker);
        let mut bytes = Vec::new();
        let long = Message::default().code(10 << 20);
        client.stream("stream", long.clone()).await.unwrap().read_to_end(&mut bytes).await.unwrap();
        assert!(bytes == pattern(0, 10 << 20));

        let talk = client.converse("repeat", "").await.unwrap();
        assert!(timeout(BRIEF, talk.receive()).await.is_err());
        let sending = async {
            for n in 0..5000 {
                talk.send(pattern(n, 1000)).await.unwrap();
            }
        };
        let receiving = async {
            for n in 0..5000 {
                assert!(
                    matches!(talk.receive().await.unwrap(), Piece::Data(body) if body == pattern(n, 1000))
                );
            }
        };
        tokio::join!(sending, receiving);
        assert_eq!(talk.finish().await.unwrap().body(), "bye");

        let mut cut = client.stream("stream", long).await.unwrap();
        cut.receive().await.unwrap();
        server.kill();
        ends(cut.finish().await, ErrorKind::PeerDied, Outcome::Unknown);
    });
}

#[test]
fn subscriptions_and_notices_lose_nothing_to_a_dropped_wait_and_end_when_dropped() {
    let poster = role(|endpoint| {
        (0..20_000).try_for_each(|n| endpoint.post("tick", Message::default().code(n)).map(drop))
    });
    let bus = Bus::new();
    on_both(&bus, async |client| {
        let mut ticks = client.subscribe("tick").await.unwrap();
        let mut lossy = client.subscribe(Subscribe::to("tick").lossy()).await.unwrap();
        let (poster, mut next) = (bus.spawn(&poster, ""), 0);
        while next < 20_000 {
            if let Ok(tick) = timeout(Duration::ZERO, ticks.receive()).await {
                assert_eq!(tick.unwrap().body().code(), next);
                next += 1;
            }
        }
        poster.succeeds();
        assert_eq!(
            (lossy.receive().await.unwrap().body().code(), lossy.dropped().unwrap()),
            (0, 20_000 - 4096)
        );
        drop((ticks, lossy));
        bus.until(|status| status.events.is_empty());

        let mut notices = client.notices().await.unwrap();
        fails(client.notices().await, ErrorKind::Invalid);
        client.notify(client.id(), "me", Mode::FailIfFull).await.unwrap();
        assert_eq!(notices.receive().await.unwrap().body(), "me");
    });
}

#[test]
fn an_idle_runtime_is_never_woken() {
    let idle = role(|_| {
        serve(async |endpoint| {
            endpoint.advertise("echo", async |request| request.reply(request.body())).await
        })
    });
    let bus = Bus::new();
    let (server, client) = (bus.start(&idle), bus.connect());
    (0..100).for_each(|_| drop(client.call("echo", "").unwrap()));
    let switches = || {
        let tasks = std::fs::read_dir(format!("/proc/{}/task", server.pid())).unwrap();
        let status =
            tasks.filter_map(|task| std::fs::read_to_string(task.ok()?.path().join("status")).ok());
        let lines = status.collect::<String>();
        lines
            .lines()
            .filter(|line| line.contains("ctxt_switches") || line.starts_with("State"))
            .collect::<String>()
    };
    // A runtime that spins or keeps a timer never has a quiet second, and the watchdog ends this.
    until(|| {
        let before = switches();
        std::thread::sleep(Duration::from_secs(1));
        before == switches() && !before.contains("running")
    });
    client.call("echo", "").unwrap();
}

#[test]
fn the_last_clone_leaves_the_bus_and_a_runtime_that_shuts_down_strands_nobody() {
    let bus = Bus::new();
    let (first, second) = (runtime(true), runtime(true));
    drop(first.block_on(Endpoint::connect(&bus.builder())).unwrap());
    bus.until(|status| status.clients.is_empty());

    let client = first.block_on(Endpoint::connect(&bus.builder())).unwrap();
    let mut events = first.block_on(client.subscribe("never")).unwrap();
    let waiting = second.spawn(async move { events.receive().await });
    drop(first);
    fails(second.block_on(waiting).unwrap(), ErrorKind::Invalid);
}

#[test]
fn a_sender_that_waits_for_room_in_a_conversation_wakes_when_the_service_ends_it() {
    #[derive(Default)]
    struct Woken(AtomicUsize);

    impl Wake for Woken {
        fn wake(self: Arc<Self>) {
            self.0.fetch_add(1, SeqCst);
        }
    }

    let bus = Bus::with(|policy| policy.limits.window = 4);
    let (server, (keep, tokens)) = (bus.connect(), std::sync::mpsc::channel());
    server
        .advertise("deaf", move |request| request.defer().map(|it| keep.send(it).unwrap()))
        .unwrap();
    on_both(&bus, async |client| {
        let talk = client.converse("deaf", "").await.unwrap();
        until(|| server.try_turn().unwrap().served() > 0);
        while timeout(BRIEF, talk.send("")).await.is_ok() {}
        let woken = Arc::new(Woken::default());
        let (mut send, waker) = (std::pin::pin!(talk.send("")), woken.clone().into());
        assert!(send.as_mut().poll(&mut Context::from_waker(&waker)).is_pending());
        tokens.recv().unwrap().reply("").unwrap();
        assert!(matches!(talk.receive().await.unwrap(), Piece::End));
        assert!(woken.0.load(SeqCst) > 0);
        fails(send.await, ErrorKind::Cancelled);
    });
}

#[test]
fn a_task_that_makes_lone_calls_lets_other_tasks_run_while_one_is_open() {
    let echo = server(echo);
    let bus = Bus::new();
    let _server = bus.start(&echo);
    runtime(false).block_on(async {
        let client = Endpoint::connect(&bus.builder()).await.unwrap();
        let mut in_a_row = 0;
        for _ in 0..20_000 {
            // Without the runtime's budget, only the call itself can give other tasks a turn.
            let mut call = std::pin::pin!(tokio::task::unconstrained(client.call("echo", "")));
            let counted = std::future::poll_fn(|cx| {
                let polled = call.as_mut().poll(cx);
                in_a_row = if polled.is_ready() { in_a_row + 1 } else { 0 };
                polled
            });
            counted.await.unwrap();
            assert!(in_a_row <= 32, "{in_a_row} calls ended with no turn for another task");
        }
    });
}

#[test]
fn a_stream_writer_gives_up_at_the_deadline_of_a_caller_that_has_stopped() {
    let writer = unconnected(|| {
        serve(async |endpoint| {
            let write = async |request: Request| {
                let mut stream = request.stream();
                let error = tokio::io::copy(&mut tokio::io::repeat(0), &mut stream).await;
                say(format_args!("{:?}", error.unwrap_err().kind()));
                Ok(())
            };
            endpoint.advertise("endless", write).await
        })
    });
    let bus = Bus::new();
    let (mut server, client, mut timeout) = (bus.start(&writer), bus.connect(), 10 * BRIEF);
    let _unread = loop {
        let request = Message::default().deadline(std::time::Instant::now() + timeout);
        let mut stream = client.stream("endless", request);
        match stream.as_mut().map(|it| it.receive()) {
            Ok(Ok(_)) => break stream,
            _ => timeout *= 2,
        }
    };
    server.expect("TimedOut");
}

#[test]
fn a_request_leads_to_its_endpoint_and_does_not_keep_that_on_the_bus() {
    let bus = Bus::new();
    on_both(&bus, async |endpoint| {
        let (keep, mut kept) = tokio::sync::mpsc::unbounded_channel();
        let handler = move |request: ringbus::tokio::Request| {
            let keep = keep.clone();
            async move {
                let own = request.endpoint()?;
                own.post("served", own.id().to_string()).await?;
                keep.send(request).unwrap();
                Ok(())
            }
        };
        endpoint.advertise("serve", handler).await.unwrap();
        let client = Endpoint::connect(&bus.builder()).await.unwrap();
        let mut served = client.subscribe("served").await.unwrap();
        client.send("serve", "").await.unwrap();
        assert_eq!(served.receive().await.unwrap().body(), endpoint.id().to_string().as_str());

        let request = kept.recv().await.unwrap();
        drop(endpoint);
        // This ends when the endpoint has dropped its handler.
        assert!(kept.recv().await.is_none());
        fails(request.endpoint(), ErrorKind::PeerDied);
    });
}
