"""Measures the Python package beside pyzmq and iceoryx2, with both ends in Python.

The contenders of a case take turns in short rounds. A rate is that of the median round, and a ratio
is the median of the ratios of neighbouring rounds. docs/performance.md has the rest of the method.
"""

import argparse
import contextlib
import signal
import statistics
import subprocess
import sys
import tempfile
from dataclasses import dataclass
from pathlib import Path

import ringbus

WORKERS = Path(__file__).with_name("workers.py")


@dataclass(frozen=True)
class Case:
    title: str
    # Each role's name in `workers.py` is a contender's name and then one of these.
    roles: tuple[str, ...]
    number: int
    # For each rival, how many times its rate ringbus must reach, if anything.
    musts: dict[str, float | None]
    seconds: float = 0.1


CALL = ("server", "caller")
ASYNC_CALL = ("async_server", "async_caller")
FAN_OUT = ("subscriber",) * 4 + ("poster",)
CASES = {
    "call": Case("32-byte calls", CALL, 0, {"zmq": 30, "iceoryx": 1}),
    "asyncio-1": Case("asyncio, 1 call in flight", ASYNC_CALL, 1, {"zmq": 3}),
    "asyncio-64": Case("asyncio, 64 calls in flight", ASYNC_CALL, 64, {"zmq": 3}),
    "frames": Case("1080p frames to 4 subscribers", FAN_OUT, 0, {"zmq": 5}, 0.25),
    "frames-read": Case("The same, with every byte read", FAN_OUT, 1, {"zmq": None}, 0.25),
}


def read_line(process: subprocess.Popen[str]) -> list[str]:
    assert process.stdout is not None
    if not (line := process.stdout.readline()):
        raise SystemExit(f"{process.args!r} has ended with {process.wait()}")
    return line.split()


class Contender:
    """The processes of one contender. The last of them drives the others."""

    def __init__(self, stack: contextlib.ExitStack, name: str, case: Case) -> None:
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="ringbus-bench-")))
        stack.callback(remove_shared_memory, folder.name)
        self.processes = []
        for role in case.roles:
            command = [sys.executable, WORKERS, f"{name}_{role}", folder, str(case.number)]
            pipe = subprocess.PIPE
            process = stack.enter_context(
                subprocess.Popen(command, stdin=pipe, stdout=pipe, text=True)
            )
            stack.callback(process.kill)
            read_line(process)
            self.processes.append(process)
        self.subscribers = self.processes[:-1] if case.roles == FAN_OUT else []
        # iceoryx2's server polls, and would take a core from the others' rounds.
        self.pollers = self.processes[:1] if name == "iceoryx" else []
        self.signal_pollers(signal.SIGSTOP)

    def signal_pollers(self, number: int) -> None:
        for process in self.pollers:
            process.send_signal(number)

    def rate(self, seconds: float) -> float:
        """Runs one round."""
        self.signal_pollers(signal.SIGCONT)
        print(seconds, file=self.processes[-1].stdin, flush=True)
        count, began, ended = map(float, read_line(self.processes[-1]))
        for subscriber in self.subscribers:
            received, at = map(float, read_line(subscriber))
            if received != count:
                raise SystemExit(f"a subscriber has had {received:.0f} of {count:.0f} frames")
            ended = max(ended, at)
        self.signal_pollers(signal.SIGSTOP)
        return count / (ended - began)


def remove_shared_memory(prefix: str) -> None:
    """iceoryx2 leaves its files behind when it is killed."""
    for file in Path("/dev/shm").glob(f"{prefix}_*"):
        file.unlink()


def measure(case: Case, rounds: int) -> bool:
    """Prints the figures of `case`, and returns whether it reaches its musts."""
    with contextlib.ExitStack() as stack:
        stack.enter_context(ringbus.PrivateBus())
        contenders = {name: Contender(stack, name, case) for name in ["ringbus", *case.musts]}
        rates: dict[str, list[float]] = {name: [] for name in contenders}
        for _ in range(1 + rounds):
            for name, contender in contenders.items():
                rates[name].append(contender.rate(case.seconds))
    print(case.title)
    reaches_all = True
    for name, (_first, *kept) in rates.items():
        rate = statistics.median(kept)
        line = f"  {name:8}{rate:12,.0f} a second {1e6 / rate:10.2f} µs each"
        if name in case.musts:
            ratios = sorted(
                own / rival for own, rival in zip(rates["ringbus"][1:], kept, strict=True)
            )
            ratio = statistics.median(ratios)
            line += f"   ringbus: {ratio:.1f} times ({ratios[0]:.1f} to {ratios[-1]:.1f})"
            if (must := case.musts[name]) is not None:
                line += f", must {must}: {'reached' if ratio >= must else 'MISSED'}"
                reaches_all &= ratio >= must
        print(line, flush=True)
    return reaches_all


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--case", action="append", choices=CASES, help="only this case")
    parser.add_argument("--rounds", type=int, default=30, help="for each contender")
    parser.add_argument("--smoke", action="store_true", help="one round, to show that it works")
    parser.add_argument("--strict", action="store_true", help="fail if a must is missed")
    options = parser.parse_args()
    rounds = 1 if options.smoke else max(options.rounds, 1)
    reached = [measure(CASES[name], rounds) for name in options.case or CASES]
    sys.exit(options.strict and not all(reached))


if __name__ == "__main__":
    main()
