"""Finds the `ringbus` command."""

import os
import shutil


def find_command() -> str:
    """The command that was installed with this package, or else the one on the PATH."""
    # It is slow to import, and most programs never need it.
    from importlib import metadata

    try:
        files = metadata.files("ringbus") or []
    except metadata.PackageNotFoundError:
        files = []
    installed = (os.path.abspath(file.locate()) for file in files if file.name == "ringbus")
    command = next(filter(os.path.isfile, installed), None) or shutil.which("ringbus")
    if command is None:
        raise FileNotFoundError("the ringbus command is missing; install this package again")
    return command
