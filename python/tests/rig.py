"""Processes, waiting, and a way to run one test on both fronts."""

import asyncio
import contextlib
import subprocess
import sys
import textwrap
import time
from pathlib import Path

import ringbus.asyncio

PEERS = Path(__file__).parent / "peers"
# The one that the wheel has installed.
COMMAND = Path(sys.executable).with_name("ringbus")
# A timeout that is not meant to pass, and one that is.
LONG = 120
BRIEF = 0.02


def until(condition):
    """Waits for `condition` to give something true, under pytest's timeout."""
    while not (value := condition()):
        time.sleep(0.002)
    return value


def command(*arguments, **options):
    return subprocess.run(
        [COMMAND, *arguments], capture_output=True, text=True, check=True, **options
    )


class Process(subprocess.Popen):
    def __init__(self, *arguments):
        pipe = subprocess.PIPE
        super().__init__(arguments, stdin=pipe, stdout=pipe, stderr=pipe, text=True)

    def line(self):
        line = self.stdout.readline()
        assert line, f"it has ended with {self.wait()}: {self.stderr.read()}"
        return line.rstrip("\n")

    def finish(self):
        """Waits for a clean end, and returns what is left of its output."""
        output, errors = self.stdout.read(), self.stderr.read()
        assert (self.wait(), errors) == (0, ""), f"it has ended with {self.returncode}: {errors}"
        return output


class Processes(contextlib.ExitStack):
    """Kills those that are still running at the end of a test."""

    def start(self, *arguments):
        process = self.enter_context(Process(*arguments))
        self.callback(process.kill)
        return process

    def python(self, source, *arguments):
        source = "import ringbus\n" + textwrap.dedent(source)
        return self.start(sys.executable, "-u", "-c", source, *arguments)

    def server(self, front):
        server = self.start(sys.executable, PEERS / "server.py", front)
        assert server.line() == "ready"
        return server


class Awaiting:
    """Makes an object of `ringbus.asyncio` look like its blocking twin, by running its loop."""

    def __init__(self, loop, inner):
        self._loop, self._inner = loop, inner

    def _result(self, value):
        if asyncio.iscoroutine(value):
            value = self._loop.run_until_complete(value)
        is_async = type(value).__module__ == ringbus.asyncio.__name__
        return Awaiting(self._loop, value) if is_async else value

    def __getattr__(self, name):
        value = getattr(self._inner, name)
        if not callable(value):
            return value
        return lambda *arguments, **options: self._result(value(*arguments, **options))

    def __iter__(self):
        return self

    def __next__(self):
        try:
            return self._result(anext(self._inner))
        except StopAsyncIteration:
            raise StopIteration from None

    def __enter__(self):
        return self.__aenter__()

    def __exit__(self, *details):
        return self.__aexit__(*details)
