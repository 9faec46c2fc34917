"""Each test has a private bus, and `@pytest.mark.config(TEXT)` configures it."""

import asyncio
import contextlib

import pytest
from rig import Awaiting, Processes

import ringbus
import ringbus.asyncio

FRONTS = ["blocking", "asyncio"]


def pytest_configure(config):
    config.addinivalue_line("markers", "config(text): the configuration of the test's bus")


@pytest.fixture
def bus(request):
    marker = request.node.get_closest_marker("config")
    with ringbus.PrivateBus(marker.args[0] if marker else "") as bus:
        yield bus


@pytest.fixture
def processes(bus):
    with Processes() as processes:
        yield processes


@pytest.fixture(params=FRONTS)
def connect(request, bus):
    """Makes endpoints on each front in turn."""
    with contextlib.ExitStack() as stack:
        loop = stack.enter_context(contextlib.closing(asyncio.new_event_loop()))

        def connect(**options):
            if request.param == "blocking":
                return stack.enter_context(ringbus.connect(**options))
            return stack.enter_context(Awaiting(loop, ringbus.asyncio).connect(**options))

        yield connect


@pytest.fixture
def client(connect):
    return connect()


@pytest.fixture
def endpoint(bus):
    """A blocking one."""
    with ringbus.connect() as endpoint:
        yield endpoint


@pytest.fixture(params=FRONTS, ids=[f"{front} server" for front in FRONTS])
def server(request, processes):
    """The services of `peers/server.py`, on each front in turn."""
    return processes.server(request.param)
