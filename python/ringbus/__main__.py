"""`python -m ringbus` runs the `ringbus` command that came with this package."""

import os
import sys

from ._command import find_command

if __name__ == "__main__":
    os.execv(find_command(), ["ringbus", *sys.argv[1:]])
