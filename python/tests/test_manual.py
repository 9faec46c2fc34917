"""Runs the Python examples of the manual and the READMEs."""

import re
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[2]


def examples(page, file=None):
    """The blocks of a page that are marked as parts of `file`, or as parts of none."""
    mark = f" file={file}" if file else ""
    blocks = re.findall(
        f"^```python{mark}\n(.*?)^```", (ROOT / page).read_text(), re.MULTILINE | re.DOTALL
    )
    assert blocks
    return "\n".join(blocks)


def run(processes, source):
    return processes.start(sys.executable, "-W", "error", "-c", source)


@pytest.mark.parametrize("page", ["docs/python.md", "python/README.md"])
def test_a_pages_examples_run_as_one_program(processes, page):
    assert run(processes, examples(page)).finish() == ""


def test_the_first_server_answers_the_first_clients(processes):
    run(processes, examples("docs/python.md", "server.py"))
    assert run(processes, examples("docs/python.md", "client.py")).finish() == ""
    assert run(processes, examples("README.md")).finish() == ""
