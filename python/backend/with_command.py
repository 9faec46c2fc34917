"""The build backend: maturin's, with the `ringbus` command added to the wheel.

maturin builds one crate, and the command is another. So this builds the command first, and puts it
in the wheel's folder of scripts. Both are built in release mode, unless pip is given
`--config-settings profile=dev`.
"""

import json
import shutil
import subprocess
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import maturin

PACKAGE = Path(__file__).resolve().parent.parent
SCRIPTS = PACKAGE / "ringbus.data" / "scripts"

Settings = Mapping[str, Any] | None


class UnsupportedOperation(Exception):
    """PEP 517's name for a kind of build that a backend does not do."""


def build_command(profile: str) -> str:
    """Returns the path of the program."""
    if shutil.which("cargo") is None:
        raise SystemExit("building ringbus needs Rust 1.95 or later, and cargo is not on the PATH")
    build = ["cargo", "build", "--locked", "--profile", profile, "--bin", "ringbus"]
    build += ["--message-format", "json-render-diagnostics"]
    output = subprocess.run(build, cwd=PACKAGE.parent, stdout=subprocess.PIPE, check=True).stdout
    programs = (json.loads(line).get("executable") for line in output.splitlines())
    return str(next(filter(None, programs)))


def prepare(settings: Settings) -> Settings:
    """Adds the command, and returns the settings for maturin."""
    profile = (settings or {}).get("profile", "release")
    SCRIPTS.mkdir(parents=True, exist_ok=True)
    shutil.copy(build_command(profile), SCRIPTS / "ringbus")
    arguments = [*maturin.get_maturin_pep517_args(settings), "--profile", profile]
    return {"maturin.build-args": arguments}


def build_wheel(
    wheel_directory: str, config_settings: Settings = None, metadata_directory: str | None = None
) -> str:
    return maturin.build_wheel(wheel_directory, prepare(config_settings), metadata_directory)


def build_editable(
    wheel_directory: str, config_settings: Settings = None, metadata_directory: str | None = None
) -> str:
    return maturin.build_editable(wheel_directory, prepare(config_settings), metadata_directory)


def build_sdist(sdist_directory: str, config_settings: Settings = None) -> str:
    raise UnsupportedOperation("ringbus is built from its whole repository; build a wheel instead")
