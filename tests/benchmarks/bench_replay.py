"""The whole `packwatch replay` process, beside its peers merely decoding; and how it grows."""

import json
import os
import subprocess
import sys
import tempfile
import time
from dataclasses import replace
from importlib.metadata import version
from itertools import cycle, islice
from pathlib import Path
from typing import NamedTuple

import can
import cantools
import numpy as np

from packwatch.batches import HOUR_S, Channel, Readings, Series
from packwatch.sim.cell_string import multiplexed
from packwatch.sim.encode import encode
from packwatch.sim.mapping import DBC_NAME, config_text
from packwatch.sim.physics import drive
from packwatch.sim.record import CONFIG_NAME, write_setup
from packwatch.sim.reference_dbc import CELLS_PER_FRAME, dbc_text
from packwatch.sim.sensors import Sensors
from packwatch.sim.traffic import traffic
from packwatch.sim.vehicle import CELLS_IN_SERIES, table_2_vehicle
from tests.benchmarks.page import table
from tests.support.big_logs import WRITERS, with_other_traffic, write_mf4

NAMES = {"log": "candump", "asc": "ASC", "trc": "TRC 2.1", "blf": "BLF", "mf4": "MF4"}
AWAKE_HOURS = 34
PEER_FRAMES, RUNS = 200_000, 3
# Days, cells a pack, packs.
SIZES = [(2, 100, 2), (20, 100, 2), (60, 100, 2), (2, 1000, 2), (2, 100, 16)]
GROWTH_RATE_HZ, SWEEP_S = 2, 20
REPLAY = "-m", "packwatch", "replay"
# A process inherits its parent's peak memory, so a small one starts the replay and reports.
LAUNCHER = """
import os, resource, subprocess, sys, time
os.sched_setaffinity(0, sorted(os.sched_getaffinity(0))[-int(sys.argv[1]):])
start_s = time.monotonic()
subprocess.run(sys.argv[2:], check=True)
used = resource.getrusage(resource.RUSAGE_CHILDREN)
print(used.ru_utime + used.ru_stime, time.monotonic() - start_s, used.ru_maxrss / 1000)
"""
READING = """
import sys, time
from pathlib import Path
sys.modules["asammdf"] = None  # as on the command line, or python-can would import it
from packwatch import load_config
from packwatch.recording import open_recording
recording = open_recording(sys.argv[1:2], load_config(Path(sys.argv[2])))
start_s = time.process_time()
for _ in recording.readings():
    pass
print(time.process_time() - start_s)
"""
ASAMMDF = """
import sys, time
from asammdf import MDF
start_s = time.process_time()
log = MDF(sys.argv[1], process_bus_logging=False)
signals = log.extract_bus_logging({"CAN": [(sys.argv[2], 0)]})
print(time.process_time() - start_s, sum(group.channel_group.cycles_nr for group in signals.groups))
"""


class Run(NamedTuple):
    cpu_s: float
    wall_s: float
    peak_mb: float
    frames: int
    mapped: int
    ranking: dict


def write_log(folder, suffix, hours):
    path = folder / f"bus.{suffix}"
    if suffix == "mf4":
        write_mf4(path, hours)
    else:
        with path.open("wb") as log:
            log.writelines(WRITERS[suffix](hours))
    return path


def python(folder, cores, *arguments):
    """The output of a command, whose bytecode is cached as that of an installed package is."""
    environment = os.environ | {"PYTHONPYCACHEPREFIX": str(folder / "bytecode")}
    environment.pop("PYTHONDONTWRITEBYTECODE", None)
    command = [sys.executable, "-c", LAUNCHER, str(cores), sys.executable]
    return subprocess.run(
        [*command, *arguments], env=environment, capture_output=True, text=True, check=True
    )


def replay(log, cores=1):
    done = python(log.parent, cores, *REPLAY, log, "-c", log.parent / CONFIG_NAME, "--json")
    *lines, usage = done.stdout.splitlines()
    ranking = [message for message in map(json.loads, lines) if message["kind"] == "ranking"][-1]
    assert ranking["status"] == "ok", ranking["reason"]
    frames, mapped = (int(word.replace(",", "")) for word in done.stderr.split()[1:4:2])
    return Run(*map(float, usage.split()), frames, mapped, ranking)


def reading_cpu_s(log):
    return float(
        python(log.parent, 1, "-c", READING, log, log.parent / CONFIG_NAME).stdout.split()[0]
    )


def peer_cpu_s(log, ours):
    """For the whole file."""
    dbc = log.parent / DBC_NAME
    if log.suffix == ".mf4":
        command = [sys.executable, "-c", ASAMMDF, log, dbc]
        cpu_s, decoded = subprocess.check_output(command).split()[-2:]
        assert int(decoded) == ours.mapped
        return float(cpu_s)
    messages = {one.frame_id: one for one in cantools.db.load_file(dbc).messages}
    with can.LogReader(log) as frames:
        start_s = time.process_time()
        for frame in islice(frames, PEER_FRAMES):
            if message := messages.get(frame.arbitration_id):
                message.decode(frame.data, decode_choices=False)
        return (time.process_time() - start_s) * ours.frames / PEER_FRAMES


def side_by_side(label, log):
    if log.suffix == ".mf4":
        python(log.parent, 1, "-c", "import asammdf")  # compiles it
    runs = []
    for _ in range(RUNS):
        one, two = replay(log), replay(log, cores=2)
        assert one.ranking["connected_hours"] >= 28, one.ranking
        runs.append((one.cpu_s, reading_cpu_s(log), peer_cpu_s(log, one), two.wall_s, two.cpu_s))
    log.unlink()
    cpu_s, reading_s, peer_s, wall_s, both_s = np.median(runs, axis=0)
    row = [
        label,
        *(f"{one:.1f}" for one in (cpu_s, reading_s, peer_s)),
        f"**{peer_s / cpu_s:.1f}**",
    ]
    return [*row, *(f"{one:.1f}" for one in (wall_s, both_s, peer_s / wall_s, os.getloadavg()[0]))]


def sized_log(folder, days, cells, packs):
    """Table 2's packs over again, with the simulated voltage spread over this many cells."""
    vehicle = table_2_vehicle()
    models = enumerate(islice(cycle(vehicle.packs), packs), 1)
    vehicle = replace(vehicle, packs=tuple(replace(one, serial=n) for n, one in models))
    config = config_text(vehicle, with_cells=True)
    (folder / CONFIG_NAME).write_text(
        config.replace(f"series = {CELLS_IN_SERIES}", f"series = {cells}")
    )
    voltage = "Voltage : 16|16@1+ ({:g},0)".format
    dbc = dbc_text(packs, cells).replace(voltage(0.02), voltage(0.02 * cells / CELLS_IN_SERIES))
    (folder / DBC_NAME).write_text(dbc)
    rng, sensors = np.random.default_rng(0), Sensors(vehicle, GROWTH_RATE_HZ)
    offset_v = rng.normal(0, 0.002, (packs, cells))

    def frames(trace):
        readings, second = sensors.read(trace), np.arange(1, HOUR_S, SWEEP_S)
        at_s = multiplexed(trace.time_s[second[trace.awake[second]]], cells, CELLS_PER_FRAME, 0.05)
        series, cell = dict(readings.series), np.tile(np.arange(cells), len(at_s))
        for pack in range(packs):
            cell_v = np.interp(at_s, trace.time_s, trace.voltage_v[pack]) / CELLS_IN_SERIES
            cell_v += offset_v[pack] + rng.normal(0, 0.0005, at_s.shape)
            series[Channel(pack, "cell_voltages")] = Series(at_s.ravel(), cell_v.ravel(), cell)
        return encode(Readings(readings.until_s, series))

    hours = (frames(trace) for (trace,) in drive([vehicle], 24 * days))
    return write_log(folder, "log", filter(len, hours))


def growth(folder, start_s):
    runs = [replay(sized_log(folder, *size)) for size in SIZES]
    for size, run in zip(SIZES, runs, strict=True):
        job = np.prod(size) / np.prod(SIZES[0])
        factors = (
            job,
            (run.cpu_s - start_s) / (runs[0].cpu_s - start_s),
            run.peak_mb / runs[0].peak_mb,
        )
        figures = f"{run.frames:,}", f"{run.cpu_s:.1f}", f"{run.peak_mb:.0f}"
        yield [*(f"{one:,}" for one in size), *figures, *(f"{one:.1f}" for one in factors)]


def measure():
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        replay(sized_log(folder, *SIZES[0]))  # compiles what a replay imports
        start_s = float(python(folder, 1, *REPLAY, "--help").stdout.split()[-3])
        sizes = list(growth(folder, start_s))
        write_setup(folder, table_2_vehicle(), aged_cells=None)
        mapped = list(islice(filter(len, traffic(table_2_vehicle(), 2 * AWAKE_HOURS)), AWAKE_HOURS))
        hours = [with_other_traffic(frames, seed) for seed, frames in enumerate(mapped)]
        rows = [side_by_side(NAMES[suffix], write_log(folder, suffix, hours)) for suffix in NAMES]
        rows += [side_by_side("candump, every frame mapped", write_log(folder, "log", mapped))]
    speed = ["Log", "CPU s", "Of which reading and decoding", "The peer's", "Times as fast"]
    speed += ["Two cores: wall s", "CPU s", "Times as fast, by wall time", "Load"]
    size = ["Days", "Cells a pack", "Packs", "Frames", "CPU s", "Peak memory, MB"]
    size += ["Job, times", "Time, times", "Memory, times"]
    return f"""
# Replay speed

Five simulated packs report at 10 Hz for {AWAKE_HOURS} hours: {sum(map(len, mapped)):,} frames.
In all but the last log, as many frames again belong to 40 unmapped messages of 1 to 8 bytes.

- **packwatch** is the whole process of `packwatch replay --json`, from the interpreter's start to
  a ranking that is `ok`, with the capacities, the OCV fits and every hourly result. The start takes
  {start_s:.1f} CPU s.
- **The peer** is python-can {can.__version__} reading the first {PEER_FRAMES:,} frames of the same
  file, and cantools {cantools.__version__} decoding the mapped ones, without value names;
  its time is scaled to the whole file. For MF4 (uncompressed) it is `extract_bus_logging` of
  asammdf {version("asammdf")} on the whole file. The peer's start is not counted.

Each figure is the median of {RUNS} runs, taken in turns. The first four are on one core. Reading
and decoding, which is all that the peer does, is timed in a run of its own; for MF4 it includes
importing asammdf. The rest is the start and the analyses. The next three are on two cores, where a
child process parses the log, and are held against the peer's CPU time. The load is the last
minute's average on {os.cpu_count()} cores: above that number, other work has lengthened the wall
times.

{table(speed, rows)}

## Growth

One run each on one core, as candump. The packs report at {GROWTH_RATE_HZ} Hz, and every cell's
voltage every {SWEEP_S} s. 1,000 cells and 16 packs are the most that a configuration takes.
The last three columns are against the first row, and the time there leaves out the start.
A day costs more until the bounded windows are full: the ranking's after a week, and the cells'
after two months. The ranking compares every pair of packs.

{table(size, sizes)}
"""
