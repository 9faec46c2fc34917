"""A private bus, for tests and notebooks."""

import os
import shutil
import subprocess
import tempfile
from pathlib import Path
from typing import Self

from ._command import find_command
from ._errors import Invalid, NoSupervisor

_VARIABLE = "RINGBUS_DIR"
# Waits for a line or for the end of its input, so the bus also ends if this process is killed.
_CLEAN_UP = 'read -r line; "$1" down; rm -rf -- "$2"'


class PrivateBus:
    """Runs a supervisor in a temporary folder for the length of a `with` block.

    Meanwhile it is the default bus of this process and of those that it starts. `config` is the text
    of a configuration file, whose relative paths lead into the temporary folder.
    """

    def __init__(self, config: str = "") -> None:
        self._config = config
        self._folder: Path | None = None
        self._cleaner: subprocess.Popen[bytes] | None = None
        self._owner = 0
        self._earlier_default: str | None = None

    @property
    def directory(self) -> Path:
        """The bus's directory, for `connect`. Its log is the file `ringbus.log` there."""
        if self._folder is None:
            raise Invalid("the private bus is not running")
        return self._folder / "bus"

    def start(self) -> Self:
        """Starts it, and returns once its queues and servers are ready. `with` calls this."""
        if self._folder is not None:
            raise Invalid("the private bus is running already")
        command = find_command()
        self._owner, self._earlier_default = os.getpid(), os.environ.get(_VARIABLE)
        self._folder = folder = Path(tempfile.mkdtemp(prefix="ringbus-"))
        try:
            os.environ[_VARIABLE] = str(self.directory)
            self._cleaner = subprocess.Popen(
                ["/bin/sh", "-c", _CLEAN_UP, "ringbus-clean-up", command, folder],
                stdin=subprocess.PIPE,
                stdout=subprocess.DEVNULL,
                stderr=subprocess.DEVNULL,
                # Ctrl-C in a notebook or a terminal must leave the bus running.
                start_new_session=True,
            )
            up: list[str | Path] = [command, "up", "--detach"]
            if self._config:
                (folder / "ringbus.toml").write_text(self._config, encoding="utf-8")
                up += ["--config", folder / "ringbus.toml"]
            started = subprocess.run(
                up, stdin=subprocess.DEVNULL, capture_output=True, errors="replace", check=False
            )
            if started.returncode != 0:
                raise NoSupervisor(f"cannot start a private bus: {started.stderr.strip()}")
        except BaseException:
            self.close()
            raise
        return self

    def close(self) -> None:
        """Drains its managed servers, stops it and removes its folder. `with` calls this."""
        if self._folder is None or self._owner != os.getpid():
            return
        if os.environ.get(_VARIABLE) == str(self.directory):
            del os.environ[_VARIABLE]
            if self._earlier_default is not None:
                os.environ[_VARIABLE] = self._earlier_default
        folder, cleaner, self._folder, self._cleaner = self._folder, self._cleaner, None, None
        if cleaner is not None:
            # A line, since a forked child may be keeping the pipe open.
            cleaner.communicate(b"\n")
        shutil.rmtree(folder, ignore_errors=True)

    def __enter__(self) -> Self:
        return self.start()

    def __exit__(self, *details: object) -> None:
        self.close()
