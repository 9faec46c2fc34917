"""Signals, forks, the interpreter's exit, managed servers and private buses."""

import json
import os
import signal
import sys
import textwrap
from pathlib import Path

import pytest
from rig import COMMAND, PEERS, Process, command, until

import ringbus

CONFIG = '[limits]\nwindow = 1\nnotice_window = 1\n[queues.jobs]\npath = "jobs.db"'
WAITS = [
    "endpoint.call('idle')",
    "endpoint.begin('idle').result()",
    "list(endpoint.as_completed([endpoint.begin('idle')]))",
    "while True: endpoint.send('idle')",
    "endpoint.send('idle'); endpoint.flush()",
    "endpoint.send('idle'); endpoint.send('idle'); endpoint.borrow('idle', 1)",
    "list(endpoint.stream('idle'))",
    "endpoint.converse('idle').send('')",
    "while True: endpoint.post('unread')",
    "list(endpoint.subscribe('event'))",
    "endpoint.queue('jobs').dequeue()",
    "endpoint.wait_for_service('absent')",
    "endpoint.run()",
    "while True: endpoint.turn()",
    "ringbus.connect('/nonexistent', wait_for_supervisor=None)",
    "endpoint.advertise('nested', lambda _: endpoint.call('idle')); endpoint.call('nested')",
]


def is_asleep(process):
    return Path(f"/proc/{process.pid}/stat").read_text().rpartition(")")[2].split()[0] == "S"


def interrupted(processes, source, sleeps=True):
    """Runs `source`, and checks that Ctrl-C ends it and leaves its endpoint working."""
    process = processes.python(
        f"""
import signal
signal.signal(signal.SIGINT, signal.default_int_handler)
endpoint = ringbus.connect(wait_mode={None if sleeps else "spin"!r})
try:
    print("waiting")
{textwrap.indent(source, "    ")}
except KeyboardInterrupt:
    print("interrupted", endpoint.is_offered("absent"))
"""
    )
    assert process.line() == "waiting"
    if sleeps:
        until(lambda: is_asleep(process))
    return process


def interrupt(process):
    process.send_signal(signal.SIGINT)
    assert process.finish() == "interrupted False\n"


@pytest.mark.config(CONFIG)
@pytest.mark.parametrize("wait", WAITS)
def test_ctrl_c_interrupts_a_wait(processes, endpoint, wait):
    endpoint.advertise("idle", lambda request: None)
    with endpoint.subscribe("unread"):
        interrupt(interrupted(processes, wait))


def test_ctrl_c_interrupts_a_wait_that_never_sleeps(processes, endpoint):
    source = "endpoint.advertise('ping', lambda request: None); endpoint.run()"
    process = interrupted(processes, source, sleeps=False)
    endpoint.wait_for_service("ping")
    endpoint.call("ping")
    interrupt(process)


@pytest.mark.parametrize("handler", ["lambda request: None", "repr"])
def test_ctrl_c_interrupts_a_server_that_is_never_idle(processes, endpoint, handler):
    server = interrupted(processes, f"endpoint.advertise('busy', {handler}); endpoint.run()")
    caller = processes.python("""
        endpoint = ringbus.connect()
        endpoint.wait_for_service("busy")
        for number in range(10**12):
            endpoint.send("busy")
            if number == 5000:
                print("busy")
    """)
    assert caller.line() == "busy"
    interrupt(server)


def test_ctrl_c_interrupts_a_wait_for_a_stopped_supervisor(processes, tmp_path, monkeypatch):
    monkeypatch.setenv("RINGBUS_DIR", str(tmp_path / "bus"))
    supervisor = processes.start(COMMAND, "up")
    process = processes.python("""
        import signal
        signal.signal(signal.SIGINT, signal.default_int_handler)
        endpoint = ringbus.connect(wait_for_supervisor=None)
        print("connected")
        input()
        try:
            print("waiting")
            endpoint.advertise("echo", print)
        except KeyboardInterrupt:
            print("interrupted")
    """)
    assert process.line() == "connected"
    supervisor.send_signal(signal.SIGSTOP)
    os.waitpid(supervisor.pid, os.WUNTRACED)
    print(file=process.stdin, flush=True)
    assert process.line() == "waiting"
    until(lambda: is_asleep(process))
    process.send_signal(signal.SIGINT)
    assert process.finish() == "interrupted\n"


def test_an_exit_in_a_handler_ends_the_run_before_the_next_request(endpoint):
    served = []
    endpoint.advertise("exit", lambda request: served.append(request.text) or sys.exit(3))
    for wait in (endpoint.run, endpoint.turn):
        endpoint.send("exit", "first")
        endpoint.send("exit", "second")
        for expected in (["first"], ["first", "second"]):
            with pytest.raises(SystemExit):
                wait()
            assert served == expected
        served.clear()


def test_a_signal_whose_handler_returns_leaves_the_call_running(processes, endpoint):
    processes.server("blocking")
    caller = processes.python("""
        import signal
        endpoint = ringbus.connect()
        signal.signal(signal.SIGUSR1, lambda *_: print(endpoint.call("upper", "signal").text))
        print(endpoint.call("hold").text)
    """)
    until(lambda: endpoint.call("unwanted").json())
    caller.send_signal(signal.SIGUSR1)
    assert caller.line() == "SIGNAL"
    endpoint.call("release")
    assert caller.finish() == "released\n"


def test_ctrl_c_ends_an_asyncio_program(processes):
    source = """
import asyncio, ringbus.asyncio
async def main():
    await (await ringbus.asyncio.connect()).run()
asyncio.run(main())"""
    interrupt(interrupted(processes, source))


@pytest.mark.parametrize("method", ["fork", "spawn", "forkserver"])
def test_multiprocessing_works(processes, tmp_path, method):
    processes.server("blocking")
    script = tmp_path / "pool.py"
    script.write_text(
        textwrap.dedent("""
        import asyncio, multiprocessing, sys
        import ringbus, ringbus.asyncio

        async def call_async(text):
            endpoint = await ringbus.asyncio.connect()
            try:
                await (await endpoint.subscribe("none")).receive(timeout=0.001)
            except ringbus.TimedOut:
                return (await endpoint.call("upper", text)).text

        def work(text):
            return ringbus.connect().call("upper", text).text + asyncio.run(call_async(text))

        def fail():
            ringbus.connect().call("refuse")

        if __name__ == "__main__":
            parent = ringbus.connect()
            held = parent.begin("hold")
            print(work("p"))
            with multiprocessing.get_context(sys.argv[1]).Pool(2) as pool:
                print(*pool.map(work, "abc"))
                try:
                    pool.apply(fail)
                except ringbus.Failed as error:
                    print(error.code, error.outcome.name)
            parent.call("release")
            print(held.result().text)
        """)
    )
    process = processes.start(sys.executable, "-W", "ignore::DeprecationWarning", script, method)
    assert process.finish() == "PP\nAA BB CC\n404 ANSWERED\nreleased\n"


def test_a_forked_child_cannot_use_or_disturb_its_parents_endpoint(processes):
    processes.server("blocking")
    process = processes.python("""
        import os, sys
        endpoint = ringbus.connect()
        held, events = endpoint.begin("hold"), endpoint.subscribe("event")
        if os.fork() == 0:
            for use in (held.result, events.receive, lambda: endpoint.call("echo")):
                try:
                    use()
                except ringbus.Forked:
                    print("forked")
            endpoint.stop()
            events.close()
            sys.exit()
        print(os.wait()[1], endpoint.call("unwanted").text, endpoint.post("event").reached)
    """)
    assert process.finish() == 'forked\nforked\nforked\n0 ["wanted"] 1\n'


def test_a_forked_child_leaves_its_parents_async_blocks_with_its_own_exception(processes):
    processes.server("blocking")
    process = processes.python("""
        import asyncio, os, sys, ringbus.asyncio

        async def main():
            async with await ringbus.asyncio.connect() as endpoint:
                async with await endpoint.subscribe("event"), await endpoint.converse("talk"):
                    if os.fork() == 0:
                        sys.exit(7)
                    print(os.waitstatus_to_exitcode(os.wait()[1]))
                    print((await endpoint.post("event")).reached)

        async def report():
            try:
                await main()
            except SystemExit as exit:
                os._exit(exit.code)

        asyncio.run(report())
    """)
    assert process.finish() == "7\n1\n"


def test_a_forked_child_has_its_own_copy_of_views(processes):
    processes.server("blocking")
    process = processes.python("""
        import os
        endpoint, size = ringbus.connect(), 1 << 20
        view, buffer = endpoint.call("echo", b"a" * size).view, endpoint.borrow("echo", size)
        writable = buffer.view
        writable[:] = b"p" * size
        to_child, to_parent = os.pipe(), os.pipe()
        if os.fork() == 0:
            writable[:] = b"c" * size
            os.write(to_parent[1], b".")
            os.read(to_child[0], 1)
            print(set(view) == {ord("a")}, set(writable) == {ord("c")})
            os._exit(0)
        os.read(to_parent[0], 1)
        del view, writable
        print(endpoint.call("echo", buffer).body == b"p" * size)
        for _ in range(20):
            endpoint.call("echo", b"b" * size)
        os.write(to_child[1], b".")
        os.wait()
    """)
    assert process.finish() == "True\nTrue True\n"


@pytest.mark.parametrize(
    "handler",
    ["lambda request: None", "lambda request: time.sleep(0.001)", "lambda _: iter('abc')"],
)
def test_the_interpreter_exits_cleanly_with_everything_open(processes, handler):
    source = f"""
        import asyncio, threading, time, ringbus.asyncio

        def call():
            client = ringbus.connect()
            while True:
                client.call("work")

        class Slow:
            # Keeps the interpreter in its exit, while the threads wake up.
            def __del__(self, sleep=time.sleep):
                sleep(0.02)

        async def leave_open():
            endpoint = await ringbus.asyncio.connect()
            await endpoint.advertise("async", lambda request: endpoint.call("work"))
            await endpoint.call("async")
            return endpoint, await endpoint.subscribe("event"), await endpoint.stream("work")

        server, endpoint, slow = ringbus.connect(), ringbus.connect(), Slow()
        server.advertise("work", {handler})
        for target in (server.run, call, ringbus.connect().run):
            threading.Thread(target=target, daemon=True).start()
        endpoint.advertise("cycle", lambda request: endpoint)
        kept = endpoint.begin("work"), endpoint.subscribe("event"), endpoint.stream("work")
        kept += endpoint.borrow("work", 100_000).view, endpoint.call("work").view
        kept += asyncio.run(leave_open())
    """
    for _ in range(3):
        assert processes.python(source).finish() == ""


def test_the_interpreter_exits_cleanly_with_an_endpoint_whose_bus_has_stopped(processes):
    process = processes.python("""
        with ringbus.PrivateBus():
            endpoint = ringbus.connect()
            subscription = endpoint.subscribe("event")
    """)
    assert process.finish() == ""


def test_the_interpreter_exits_cleanly_while_a_thread_is_in_a_generator_of_calls(processes):
    process = processes.python("""
        import sys, threading, time

        def calls():
            started.set()
            while True:
                time.sleep(0.001)
            yield

        class Slow:
            def __del__(self, sleep=time.sleep):
                sleep(0.05)

        endpoint, started, sys.slow = ringbus.connect(), threading.Event(), Slow()
        threading.Thread(target=endpoint.as_completed, args=[calls()], daemon=True).start()
        started.wait()
    """)
    assert process.finish() == ""


@pytest.mark.parametrize(
    "use",
    [
        'endpoint.call("make")',
        'endpoint.call("make", timeout=Endless())',
        'endpoint.call("make", code=Endless())',
    ],
)
def test_the_interpreter_exits_cleanly_while_a_thread_is_in_a_special_method(processes, use):
    process = processes.python(f"""
        import sys, threading, time

        class Endless(bytearray):
            def __del__(self, sleep=time.sleep):
                started.set()
                while threading.current_thread().daemon:
                    sleep(0.001)

            __float__ = __index__ = __del__

        class Slow:
            def __del__(self, sleep=time.sleep):
                sleep(0.05)

        endpoint, started, sys.slow = ringbus.connect(), threading.Event(), Slow()
        endpoint.advertise("make", lambda request: Endless())
        threading.Thread(target=lambda: {use}, daemon=True).start()
        started.wait()
    """)
    assert process.finish() == ""


@pytest.mark.parametrize("front", ["blocking", "asyncio"])
def test_a_managed_server_drains_and_restarts(front):
    program = json.dumps([sys.executable, str(PEERS / "server.py"), front])
    config = f'[servers.python]\ncommand = {program}\nprovides = ["talk"]'
    with ringbus.PrivateBus(config) as bus, ringbus.connect() as endpoint:
        first, conversation = endpoint.call("pid").text, endpoint.converse("talk")
        conversation.send("before")
        conversation.receive()
        with Process(COMMAND, "restart", "python") as restart:
            until(lambda: endpoint.call("pid").text != first)
            conversation.send("during")
            assert conversation.finish().text == "2"
            assert restart.wait() == 0
        with pytest.raises(ringbus.PeerDied):
            endpoint.call("die")
        assert endpoint.call("upper", "back").text == "BACK"
        log = (bus.directory / "ringbus.log").read_text()
        assert "SIGTERM" not in log
        assert "Traceback" not in log


def test_a_private_bus_leaves_nothing_behind(monkeypatch):
    monkeypatch.setenv("RINGBUS_DIR", "/earlier")
    with ringbus.PrivateBus() as bus:
        directory = bus.directory
        with ringbus.PrivateBus() as inner:
            assert os.environ["RINGBUS_DIR"] == str(inner.directory) != str(directory)
        assert command("status").returncode == 0
    assert os.environ["RINGBUS_DIR"] == "/earlier"
    assert not directory.parent.exists()


def test_a_private_bus_ends_with_a_process_that_is_killed(processes):
    owner = processes.python("bus = ringbus.PrivateBus().start(); print(bus.directory); input()")
    directory = Path(owner.line())
    owner.kill()
    until(lambda: not directory.parent.exists())


def test_a_bad_configuration_is_reported(monkeypatch):
    monkeypatch.delenv("RINGBUS_DIR", raising=False)
    with pytest.raises(ringbus.NoSupervisor, match="line 2: unknown key `windw`"):
        ringbus.PrivateBus("[limits]\nwindw = 1").start()
    assert "RINGBUS_DIR" not in os.environ


def test_the_package_has_the_command_and_its_types(processes):
    version = processes.start(sys.executable, "-m", "ringbus", "--version").finish()
    assert version == command("--version").stdout == f"ringbus {ringbus.__version__}\n"
    for name in ("py.typed", "_native.pyi", "_native.abi3.so"):
        assert Path(ringbus.__file__).with_name(name).exists()
