"""A child process that reads ahead, alone and in a replay."""

import json
import os
import signal
import subprocess
import sys
from itertools import count

import pytest

from packwatch.errors import ConfigError, PackwatchError
from packwatch.files.read_ahead import read_ahead
from packwatch.recording import READ_AHEAD_FROM_BYTES
from packwatch.sim.record import CONFIG_NAME, write_setup
from packwatch.sim.traffic import traffic
from packwatch.sim.vehicle import table_2_vehicle
from tests.support.big_logs import candump

# The test runner has threads, though none whose locks these children would need.
pytestmark = pytest.mark.filterwarnings("ignore:.*use of fork:DeprecationWarning")

REPLAY = """
import os, sys
from packwatch.cli import main

cores = set(range(int(sys.argv[1])))
os.sched_getaffinity = lambda _: cores  # the test needs no second core
os.register_at_fork(after_in_parent=lambda: print("forked", file=sys.stderr))
sys.exit(main(["replay", "--json", *sys.argv[2:]]))
"""


def test_the_items_come_in_order_from_another_process_and_then_its_error():
    def items():
        yield from (os.getpid(), 2, 3)
        raise ConfigError("no more")

    with read_ahead(items()) as received:
        assert next(received) != os.getpid()
        assert [next(received), next(received)] == [2, 3]
        with pytest.raises(ConfigError, match="no more"):
            next(received)


def test_a_child_that_is_no_longer_wanted_cleans_up_and_ends(tmp_path):
    def items():
        try:
            yield from (os.getpid() for _ in count())
        finally:
            (tmp_path / "cleaned").touch()

    with read_ahead(items()) as received:
        child = next(received)
    assert (tmp_path / "cleaned").exists()
    with pytest.raises(ChildProcessError):
        os.waitpid(child, os.WNOHANG)


def test_a_killed_child_is_an_error_and_does_not_pass_for_the_end_of_the_file():
    with read_ahead(os.getpid() for _ in count()) as received:
        os.kill(next(received), signal.SIGKILL)
        with pytest.raises(PackwatchError, match="was ended"):
            list(received)


@pytest.fixture(scope="module")
def log(tmp_path_factory):
    path = tmp_path_factory.mktemp("long") / "bus.log"
    path.write_bytes(b"".join(candump(filter(len, traffic(table_2_vehicle(), 9)))) + b"(17@\n")
    assert path.stat().st_size > READ_AHEAD_FROM_BYTES
    return path


@pytest.mark.parametrize(
    ("bus", "status", "said"), [("can0", 0, "Skipped 1 damaged line"), ("can7", 2, "bus 'can0'")]
)
def test_a_replay_says_the_same_on_two_cores_as_on_one(tmp_path, log, bus, status, said):
    write_setup(tmp_path, table_2_vehicle(), None)
    config = tmp_path / CONFIG_NAME
    config.write_text(config.read_text().replace("[[packs]]", f'[[packs]]\nbus = "{bus}"'))

    def replay(cores):
        command = [sys.executable, "-c", REPLAY, str(cores), log, "-c", config]
        done = subprocess.run(command, capture_output=True, text=True, check=False)
        assert done.returncode == status, done.stderr
        return [json.loads(line) | {"stream": 0} for line in done.stdout.splitlines()], done.stderr

    messages, summary = replay(1)
    assert said in summary
    assert replay(2) == (messages, f"forked\n{summary}")
