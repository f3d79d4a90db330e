"""A resuming replay that is killed again and again, behind a link that is cut and stalled."""

import multiprocessing
import os
import random
import time
from dataclasses import dataclass
from pathlib import Path

from packwatch.cli import main
from packwatch.errors import PackwatchError
from packwatch.store import read_snapshot
from tests.support.broker import Subscriber, mosquitto, wait_for
from tests.support.proxy import Proxy

_LIFE_S = 0.6  # how long a process replays, on average


@dataclass
class Outcome:
    kills: int
    kills_while_writing: int
    rankings_between_kills: int  # queued before the last run
    received: list[dict]  # duplicates included
    set_aside: list[Path]

    @property
    def distinct(self):
        """What a backend keeps, in the order of arrival."""
        return list({(one["stream"], one["seq"]): one for one in self.received}.values())

    def missing(self, unbroken):
        """The messages of an unbroken replay whose content never arrived."""
        arrived = list(map(content, self.distinct))
        return [one for one in unbroken if content(one) not in arrived]


def replay_quietly(arguments):
    os.dup2(os.open(os.devnull, os.O_WRONLY), 1)
    os.dup2(1, 2)
    raise SystemExit(main(["replay", *map(str, arguments), "--json"]))


def torment(folder, logs, config, kills, hours, seed=0):
    """Kill a replay of about `hours` hourly results so many times, then let one run to its end."""
    rng = random.Random(seed)
    # Forked with the imports done, a process spends its short life on the work, not on starting.
    processes = multiprocessing.get_context("forkserver")
    processes.set_forkserver_preload(["packwatch.cli.replay", __name__])
    state = folder / "state"
    with (
        mosquitto(folder) as broker,
        Subscriber(broker.port) as subscriber,
        Proxy(broker.port) as proxy,
    ):
        common = [*logs, "-c", config, "--state", state, "--broker", proxy.url]
        killed = while_writing = 0
        for left in range(kills, 0, -1):
            # Whatever this machine's pace, the kills spread over the log, and it outlasts them.
            speed = 3600 * max(hours - len(_rankings(state)), 1) / (_LIFE_S * (left + 5))
            life = processes.Process(target=replay_quietly, args=([*common, "--speed", speed],))
            life.start()
            _disturb(proxy, rng, for_s=rng.uniform(0, 1))
            was_writing = rng.random() < 0.5 and _await_write(state / "state.journal", life)
            life.kill()
            life.join()
            assert life.exitcode in (0, -9), "a life failed by itself"
            killed += life.exitcode == -9
            while_writing += life.exitcode == -9 and was_writing
        proxy.stalled = proxy.swallow_answers = False
        between_kills = len(_rankings(state))
        last = processes.Process(target=replay_quietly, args=(common,))
        last.start()
        last.join()
        assert last.exitcode == 0
        final = read_snapshot(state).history[-1].model_dump(mode="json")
        wait_for(lambda: final in subscriber.messages(), "the last")
    set_aside = list(state.glob("*damaged*"))
    return Outcome(killed, while_writing, between_kills, subscriber.messages(), set_aside)


def _rankings(state):
    """Fails if the state does not open."""
    try:
        return [one for one in read_snapshot(state).history if one.kind == "ranking"]
    except PackwatchError as error:
        if "there is no state here" not in str(error):
            raise
        return []


def _disturb(proxy, rng, for_s):
    for _ in range(3):
        trouble = rng.choice(["none", "none", "none", "cut", "stall", "deaf"])
        proxy.stalled, proxy.swallow_answers = trouble == "stall", trouble == "deaf"
        if trouble == "cut":
            proxy.cut()
        time.sleep(for_s / 3)


def _await_write(journal, life):
    """Return the moment that the journal changes."""

    def stamp():
        try:
            return journal.stat().st_mtime_ns, journal.stat().st_size
        except FileNotFoundError:
            return None

    before, deadline = stamp(), time.monotonic() + 10
    while life.is_alive() and time.monotonic() < deadline:
        if stamp() != before:
            return True
        time.sleep(0.0003)
    return False


def content(message):
    """A message without its identity."""
    return {key: value for key, value in message.items() if key not in ("stream", "seq")}
