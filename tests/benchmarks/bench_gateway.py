"""What the live agent costs a gateway: processor, memory and flash, beside a plain loop."""

import compileall
import json
import logging
import os
import pty
import shutil
import subprocess
import sys
import tempfile
import time
import tomllib
import tty
from collections import Counter
from contextlib import ExitStack
from dataclasses import replace
from functools import cache
from itertools import count, islice
from pathlib import Path
from typing import NamedTuple
from unittest.mock import patch

import numpy as np
import trustme

from packwatch.can.decode import Decoder
from packwatch.config import load_config
from packwatch.messages import KINDS, wire
from packwatch.pipeline import Pipeline
from packwatch.sim import record, traffic
from packwatch.sim.reference_dbc import CELL_VOLTAGES, CELLS_PER_FRAME, dbc_text
from packwatch.sim.vehicle import CELLS_IN_SERIES, START_S, random_vehicle, table_2_vehicle
from packwatch.store import Store, read_snapshot
from packwatch.store.repeats import without_repeats
from tests.benchmarks import simulated_agent
from tests.benchmarks.page import table
from tests.support import ROOT, can_player, udp_can, usage
from tests.support.agent import Agent
from tests.support.broker import Subscriber, free_port, mosquitto
from tests.support.configs import to_toml

HOUR_S, DAY_S = 3600, 86400
VEHICLE, AGED_CELLS = table_2_vehicle(), {1: 72}
WARM_DAYS = 7
SETTLE_S, MEASURED_S = 10, 50
FULL_BUS_HZ = 4000
DAY_BATCH_S = 59  # half the time between checkpoints
LONG_RUN_HOURS, LONG_RUN_DAYS = range(3, 5), (7, 14, 28, 70, 105, 140)  # driven; measured
SIZES = ((2, 100), (2, 1000), (16, 100), (16, 1000))  # packs, and cells in each
SIZED_S, SIZED_BATCH_S = 2 * HOUR_S, 5
RESULTS = ["ranking", "cells", "capacity"]
SENDING = {  # on_change and compress
    "By default": ((), False),
    '`on_change = ["ranking"]`': (["ranking"], False),
    f"`on_change = {json.dumps(RESULTS)}`": (RESULTS, False),
    "`compress = true`": ((), True),
    "Both of the last two": (RESULTS, True),
}


class Load(NamedTuple):
    name: str
    cells: bool = True
    balancing: bool = False
    full_bus: bool = False
    slcan: bool = False


WITH_CELLS = Load("With 5 × 180 cells at 1 Hz")
WITH_ADVICE = Load("With cells and balancing advice", balancing=True)
LOADS = (
    Load("Pack signals", cells=False),
    WITH_CELLS,
    WITH_ADVICE,
    Load("The same on slcan", balancing=True, slcan=True),
    Load("With cells, played faster", full_bus=True),
)


def configure(folder, load, mqtt=None, port=0, vehicle=VEHICLE):
    record.write_setup(folder, vehicle, AGED_CELLS if load.cells else None)
    path = folder / record.CONFIG_NAME
    settings = tomllib.loads(path.read_text())
    settings["can"]["channel"] = str(port)
    settings["can"] |= {"interface": "slcan"} if load.slcan else {}
    settings |= {"mqtt": mqtt} if mqtt else {}
    settings |= {"balancing": {"max_current_a": 15}} if load.balancing else {}
    path.write_text(to_toml(settings))
    return path


def later(frames, by_s):
    return replace(frames, time_s=frames.time_s + by_s)


def warm_state(folder, shift_s):
    """A state whose windows are full."""
    decoder = Decoder(load_config(configure(folder, WITH_CELLS)))
    pipeline = Pipeline(decoder.config, interim=False)
    for frames in filter(len, traffic.traffic(VEHICLE, 24 * WARM_DAYS, aged_cells=AGED_CELLS)):
        pipeline.feed(decoder.decode(later(frames, shift_s)))
    with Store(folder / "state", decoder.config) as store:
        store.load()
        store.commit(pipeline.save(), [])
    return folder / "state"


def payloads(messages, on_change, compress):
    """What is left of the messages that a broker got, under these settings."""
    sent_kb = Counter()
    for message in without_repeats(messages, on_change, {})[0]:
        sent_kb[message.kind] += len(wire.encode(message, compress=compress)) / 1000
    kinds = ", ".join(f"{kind} {kb:.0f}" for kind, kb in sent_kb.most_common())
    return f"{sent_kb.total():.0f} kB ({kinds})"


def working_day(folder, warm, shift_s):
    """The rows of its two tables."""
    hours = [later(one, shift_s) for one in traffic.traffic(VEHICLE, 24, aged_cells=AGED_CELLS)]
    awake_s = sum(len(np.unique(frames.time_s // 1)) for frames in hours)
    folder.mkdir()
    with mosquitto(folder) as broker, Subscriber(broker.port) as subscriber:
        config = configure(folder, WITH_ADVICE, {"url": broker.url})
        state = shutil.copytree(warm, config.with_suffix(".state"), copy_function=copy_by_pages)
        day, stopped = simulated_agent.run(config, hours, DAY_BATCH_S, [DAY_S], every_fit=True)
        subscriber.wait_for("health", lambda health: not health["online"])
    fields = [wire.decode(one.payload) for one in subscriber.received if one.payload]
    sent = [KINDS[one["kind"]].model_validate(one) for one in fields]
    between = [one for one in sent if sent[0].time <= one.time < sent[-1].time]
    return {
        "Hours with the bus awake": f"{awake_s / HOUR_S:.1f}",
        "Written to the disk while it runs": f"{day.written_mb:.1f} MB",
        "With a clean stop, which folds in the journal": f"{stopped.written_mb:.1f} MB",
        "The state file": f"{(state / 'state.sqlite').stat().st_size / 1e6:.1f} MB",
        "Evaluations, commits and fits": f"{100 * day.rare_cpu_s / awake_s:.2f} % of a core",
        "Peak resident memory, without TLS": f"{stopped.peak_mb:.1f} MB",
        "Peak of the process that lives for one fit": f"{day.fit_peak_mb:.0f} MB",
    }, [
        [name, *(payloads(one, *keys) for one in (between, sent))] for name, keys in SENDING.items()
    ]


def copy_by_pages(source, target):
    """Linux caches a large write in larger units, and counts a whole one for each byte changed."""
    with Path(source).open("rb") as old, Path(target).open("wb", buffering=0) as new:
        shutil.copyfileobj(old, new, 4096)
        os.fsync(new.fileno())


@cache
def driving_with_fast_cells():
    with patch.multiple(traffic, CELL_SWEEP_S=1, CELL_FRAME_S=0.02):
        frames = list(traffic.traffic(VEHICLE, 2, aged_cells=AGED_CELLS))[-1]
    return frames[frames.time_s > frames.time_s[-1] - 900]


def tape_rows(load):
    frames, seconds = driving_with_fast_cells(), SETTLE_S + MEASURED_S
    if not load.cells:
        frames = frames[frames.can_id & 0x700 != CELL_VOLTAGES.first_id]
    if load.full_bus:
        frames = frames[: FULL_BUS_HZ * seconds]
        frames = replace(frames, time_s=np.arange(len(frames)) / FULL_BUS_HZ)
    return can_player.rows_of(frames[frames.time_s < frames.time_s[0] + seconds])


class Live(NamedTuple):
    cpu_pct: float
    peak_mb: float
    own_mb: float
    lost: int


def wire_up(load, stack):
    """A bus: its channel for the reader, and the player's arguments and inherited descriptors."""
    if not load.slcan:
        return (port := str(free_port())), port, []
    ours, theirs = pty.openpty()
    tty.setraw(theirs)
    stack.callback(os.close, ours)
    stack.callback(os.close, theirs)
    return os.ttyname(theirs), f"slcan:{ours}", [ours]


def live(folder, load, warm, mqtt):
    """The agent and the plain loop side by side, each on a bus of its own. Returns both."""
    stack, rows = ExitStack(), tape_rows(load)
    buses = [wire_up(load, stack) for _ in range(2)]
    ports = [channel for channel, _, _ in buses]
    config = configure(folder, load, mqtt, ports[0])
    shutil.copytree(warm, config.with_suffix(".state"))
    tape = can_player.write_tape(folder / "tape", rows)
    plain = [sys.executable, ROOT / "tests/support/plain_loop.py", config.with_suffix(".dbc")]
    with (
        stack,
        Agent(config, command=[sys.executable, udp_can.__file__]) as agent,
        subprocess.Popen([*plain, str(ports[1])], stdout=subprocess.PIPE) as peer,
    ):
        peer.stdout.readline()
        time.sleep(5)  # it evaluates what fell due while it was off
        pids = [agent.process.pid, peer.pid]
        play = [sys.executable, can_player.__file__, tape]
        players = [subprocess.Popen([*play, to], pass_fds=passed) for _, to, passed in buses]
        time.sleep(SETTLE_S)
        before_s = np.array([usage.cpu_s(pid) for pid in pids])
        time.sleep(MEASURED_S)
        cpu_pct = 100 * ([usage.cpu_s(pid) for pid in pids] - before_s) / MEASURED_S
        assert not any(player.wait() for player in players)
        time.sleep(2)
        peaks_mb = [usage.peak_mb(pid) for pid in pids]
        own_mb = [usage.anonymous_mb(pid) for pid in pids]
        peer.terminate()
        agent.stop()
        assert "_failed" not in agent.log, agent.log
        heard = [read_snapshot(agent.directory).health.frames, int(peer.stdout.read())]
    lost = len(rows) - np.array(heard)
    return len(rows) / (SETTLE_S + MEASURED_S), *map(Live, cpu_pct, peaks_mb, own_mb, lost)


def long_run(folder):
    """{day: what is used}. A gateway that is never restarted."""
    hours = enumerate(traffic.traffic(VEHICLE, 24 * 7, rate_hz=0.2, aged_cells=AGED_CELLS))
    week = [frames for hour, frames in hours if hour % 24 in LONG_RUN_HOURS]
    stretches = (later(frames, 7 * DAY_S * number) for number in count() for frames in week)
    times_s = [day * DAY_S for day in LONG_RUN_DAYS]
    used = simulated_agent.run(configure(folder, WITH_CELLS), stretches, DAY_S / 2, times_s)
    return dict(zip(LONG_RUN_DAYS, used, strict=False))


STAGES = {  # of the agent's start, as Python statements
    "Python": "import logging, argparse, pathlib, sys",
    "NumPy": "import numpy",
    "OpenSSL, SQLite and MessagePack": "import hashlib, ssl, sqlite3, msgpack",
    "The configuration, packwatch and paho": """
from packwatch.cli import run
decoder = run.load_decoder(pathlib.Path(sys.argv[1]))
run.import_paho()
import packwatch.balancing, packwatch.service.agent as agent
agent.prefer_small_heap()""",
    "A full window's state": """
store = agent.Store(pathlib.Path(sys.argv[2]), decoder.config)
pipeline = agent.Pipeline(decoder.config, store.load(), live=True)
agent.prefer_small_heap()""",
}


def memory_by_stage(folder, warm):
    """The resident MB that each adds."""
    tell = "print(open('/proc/self/status').read().partition('VmRSS:')[2].split()[0])"
    script = "".join(f"{stage}\n{tell}\n" for stage in STAGES.values())
    command = [sys.executable, "-c", script, configure(folder, WITH_ADVICE), warm]
    told = subprocess.check_output(command, env=os.environ | {"OPENBLAS_NUM_THREADS": "1"})
    return np.diff([0, *map(int, told.split())]) * 1024 / 1e6


def with_cells_repeated(frames, cells):
    """The simulator's strings, cut short or repeated to this length."""
    of_cells = frames.can_id & 0x700 == CELL_VOLTAGES.first_id
    groups, wanted = CELLS_IN_SERIES // CELLS_PER_FRAME, cells // CELLS_PER_FRAME
    copies = np.where(of_cells, (wanted - 1 - frames.data[:, 0].astype(int)) // groups + 1, 1)
    frames = frames[np.repeat(np.arange(len(frames)), copies)]
    copy = np.arange(len(frames)) - np.repeat(np.cumsum(copies) - copies, copies)
    frames.data[:, 0] += (groups * copy).astype(np.uint8)
    return frames


def sized_run(folder, packs, cells):
    """What is used by the end of the same drive, with every analysis and balancing advice."""
    vehicle = replace(random_vehicle(0, packs=packs), duty=VEHICLE.duty)
    path = configure(folder, WITH_ADVICE, vehicle=vehicle)
    path.write_text(path.read_text().replace(f"series = {CELLS_IN_SERIES}", f"series = {cells}"))
    volts = f"Voltage : 16|16@1+ ({0.02 * cells / CELLS_IN_SERIES},"
    text = dbc_text(packs, cells).replace("Voltage : 16|16@1+ (0.02,", volts)
    path.with_suffix(".dbc").write_text(text.replace("[0|1310.7]", "[0|0]"))
    hours = islice(traffic.traffic(vehicle, 6, aged_cells={}), 3, None)  # in service by then
    stretches = (with_cells_repeated(frames, cells) for frames in hours)
    used, _ = simulated_agent.run(path, stretches, SIZED_BATCH_S, [SIZED_S + 60])
    return used


def tls_broker(folder):
    authority = trustme.CA()
    authority.cert_pem.write_to_path(ca := folder / "ca.pem")
    authority.issue_cert("127.0.0.1").private_key_and_cert_chain_pem.write_to_path(
        own := folder / "broker.pem"
    )
    broker = mosquitto(folder, f"certfile {own}", f"keyfile {own}")
    return broker, {"url": broker.url.replace("mqtt:", "mqtts:"), "ca_file": str(ca)}


def measure():
    logging.disable()
    compileall.compile_dir(ROOT / "agent", quiet=1)  # as installed: compiling costs memory
    (ROOT / "build").mkdir(exist_ok=True)  # on a disk, which /tmp may not be
    with tempfile.TemporaryDirectory(dir=ROOT / "build") as name:
        root = Path(name)
        # The simulated week and day end before now, as if the gateway had been off since.
        shift_s = (time.time() - START_S) // DAY_S * DAY_S - (WARM_DAYS + 1) * DAY_S
        warm = warm_state(root / "warm", shift_s)
        broker, mqtt = tls_broker(root)
        with broker:
            lives = {load: live(root / load.name, load, warm, mqtt) for load in LOADS}
        day, sent = working_day(root / "day", warm, shift_s + WARM_DAYS * DAY_S)
        sized = {size: sized_run(root / str(size), *size) for size in SIZES}
        stages_mb = memory_by_stage(root / "stages", warm)
        return page(lives, stages_mb, day, sent, sized, long_run(root / "long"))


def page(lives, stages_mb, day, sent, sized, days):
    live_rows = [
        [
            *(load.name, f"{rate:,.0f}", who, f"{used.cpu_pct:.2f} %"),
            *(f"{used.peak_mb:.1f}", f"{used.own_mb:.1f}", f"{used.lost:,}"),
        ]
        for load, (rate, *both) in lives.items()
        for who, used in zip(["packwatch", "Plain loop"], both, strict=True)
    ]
    live_header = ["Traffic", "Frames a second", "Program", "Share of a core"]
    live_header += ["Peak resident MB", "Anonymous MB", "Frames lost"]
    sized_header = ["Packs", "Cells in each", "Share of a core", "Resident MB", "Peak MB"]
    sized_rows = [
        [
            *size,
            f"{100 * used.cpu_s / SIZED_S:.2f} %",
            f"{used.resident_mb:.0f}",
            f"{used.peak_mb:.0f}",
        ]
        for size, used in sized.items()
    ]
    cpu_s = np.diff([0, *(used.cpu_s for used in days.values())]) / np.diff([0, *days])
    long_rows = [
        ["Resident, MB", *(f"{used.resident_mb:.1f}" for used in days.values())],
        ["State, unpacked, MB", *(f"{used.state_mb:.1f}" for used in days.values())],
        ["CPU seconds a day", *(f"{each:.2f}" for each in cpu_s)],
    ]
    return f"""
# The agent's cost on a gateway

Five simulated packs report at 10 Hz. The ranking, the capacities and the OCV curves are always on,
and the state starts with a full window of {WARM_DAYS} days.

## Running

`packwatch run` is a process of its own, connected to Mosquitto over TLS. Beside it, a plain loop
receives the same frames with python-can, decodes them with cantools and does nothing more. The
share of a core is CPU time over {MEASURED_S} s. Peak resident memory includes the start and one
hourly evaluation. Anonymous memory, at the end, is the part that the kernel cannot reclaim; the
rest is mostly the libraries' code. A MB is a million bytes. Both programs use their SocketCAN code
on a loopback UDP socket with Linux's default buffer limit, so a CAN driver's work is not counted.
For slcan they read a pseudo-terminal, to which each frame is written by itself. An agent that has
just started commits every 20 s, and those commits are counted; later it commits every two minutes.

{table(live_header, live_rows)}

On slcan, most of the time goes to waking for each frame, in order to stamp it; reading less often
would blur the stamps. python-can, which opens the adapter, takes the additional memory.

With cells and balancing advice, the memory is taken as follows. The rest of the peak is the
libraries' code as it comes into use, TLS, and the working arrays of an evaluation or a commit.

{table(["", "Resident MB"], zip(STAGES, (f"{mb:.1f}" for mb in stages_mb), strict=True))}

## A working day

The agent runs through 24 hours of city service on simulated time, with balancing advice and the
cells reporting every {traffic.CELL_SWEEP_S} s, and publishes to Mosquitto. Bytes written are the
kernel's count, in whole pages, without the file system's own journal. Each commit is flushed, so
playing the day fast hides none. An agent that is never stopped folds its journal about once a day
too. Evaluations, commits and fits are what a short run misses: add their share, taken over the
hours awake, to the one above.

{table(["", "A day"], day.items())}

A commit takes at least a page of 4 kB, which makes 2 MB for one every two minutes. A fold writes
each part of the state that has changed twice, to SQLite's log and to its file, and every clean stop
folds. The day's peak memory comes when the ranking closes a bucket of its histograms, and includes
the frames that the benchmark hands over.

These are the payloads of the same day's messages under each setting of `[mqtt]`. The start sends
what fell due the evening before, and the stop every result once more. By default a ranking goes out
each hour and a pack's cells every eight, each whole, since subscribers may rely on both.

{table(["Published", "The day itself", "With its start and stop"], sent)}

## More packs and cells

The same {SIZED_S // HOUR_S} hours of driving from an empty state, with balancing advice, on
simulated time and in batches of {SIZED_BATCH_S} s. The cells report every {traffic.CELL_SWEEP_S} s.
Reading the bus and the fits are not counted. The ranking compares every pair of packs, of which
16 packs have 120.

{table(sized_header, sized_rows)}

## {LONG_RUN_DAYS[-1]} days

One process runs with 5 × 180 cells and no restart, for {len(LONG_RUN_HOURS)} hours of driving a
day, a reading every 5 s. One simulated week and each first fit are repeated. At this little use,
the cells' bounded records take about two months to fill, and then nothing grows.

{table(["Day", *days], long_rows)}
"""
