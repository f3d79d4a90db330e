"""What tests and benchmarks share: the public data, system programs and the command line."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

ROOT = Path(__file__).parents[2]
SHARED = ROOT.parent / "shared"
CASES = ROOT / "tests" / "cases"
PACKWATCH = [sys.executable, "-m", "packwatch"]


def _skip(reason):
    import pytest  # a process whose memory is measured must not carry it

    pytest.skip(reason)


def shared(relative):
    """A public data file beside the checkout, or a skip."""
    path = SHARED / relative
    if not path.exists():
        _skip(f"needs the public data in ../shared/{relative}")
    return path


def program(name):
    """A system program's path, or a skip."""
    path = shutil.which(name, path=os.pathsep.join([os.environ["PATH"], "/usr/sbin", "/sbin"]))
    if path is None:
        _skip(f"needs the program {name}")
    return path


def systemd_analyze(*arguments):
    command = [program("systemd-analyze"), *arguments]
    return subprocess.run(command, capture_output=True, text=True, check=True)


def packwatch(*args, timeout=120, **options):
    """Run the real command line as a process of its own."""
    command = [*PACKWATCH, *map(str, args)]
    return subprocess.run(command, capture_output=True, text=True, timeout=timeout, **options)
