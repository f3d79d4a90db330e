"""Writes what later releases are held against. Run it once, on the commit that is released."""

import copy
import json
import lzma
import shutil
import tempfile
from pathlib import Path

from packwatch.can.decode import Decoder
from packwatch.config import load_config
from packwatch.fleet.arrivals import admit
from packwatch.fleet.database import open_database
from packwatch.messages import HealthMessage, wire
from packwatch.pipeline import Pipeline
from packwatch.sim.mapping import DBC_NAME, config_text
from packwatch.sim.record import candump
from packwatch.sim.reference_dbc import CELLS_PER_FRAME, dbc_text
from packwatch.sim.traffic import traffic
from packwatch.sim.vehicle import START_S, random_vehicle, with_lithium_loss
from packwatch.store import Store
from packwatch.version import VERSION
from tests.released.interface import interface
from tests.support import packwatch

STORED_UNTIL_S = START_S + 53.43 * 3600  # in mid-drive, so that every open bucket holds something
HOURS = 74  # past the next OCV fit
CELLS = 16  # of each pack, to keep the files small
# With a broker named, messages enter the outbox. Nothing connects to it.
SECTIONS = '\n[balancing]\n\n[mqtt]\nurl = "mqtts://broker.invalid"\n'


def copy_state(source, target):
    """The database, and the journal of a release that has one."""
    for path in (source / "state.sqlite", *source.glob("state.journal")):
        shutil.copy(path, target)


def continued(folder, scratch):
    """The messages of a replay that resumes from the folder's state."""
    copy_state(folder, scratch)
    log, config = folder / "later.log.xz", folder / "packwatch.toml"
    ended = packwatch("replay", log, "-c", config, "--state", scratch, "--json")
    assert ended.returncode == 0, ended.stderr
    return [json.loads(line) for line in ended.stdout.splitlines()]


def record(folder):
    folder.mkdir()
    vehicle = with_lithium_loss(random_vehicle(3, packs=3))
    (folder / DBC_NAME).write_text(dbc_text(len(vehicle.packs), CELLS))
    (folder / "packwatch.toml").write_text(config_text(vehicle, with_cells=True) + SECTIONS)
    decoder = Decoder(load_config(folder / "packwatch.toml"))
    pipeline, later = Pipeline(decoder.config), b""
    messages = pipeline.replace_pack("P1")
    for frames in traffic(vehicle, HOURS, rate_hz=0.2, aged_cells={0: 5}):
        stored = frames.time_s < STORED_UNTIL_S
        if stored.any():
            earlier = copy.deepcopy(pipeline.save()), len(messages)
            messages += pipeline.feed(decoder.decode(frames[stored]))
        if not stored.all():
            later += candump(_described(frames[~stored]))
    results = pipeline.finish()
    assert not pipeline.failures
    health = HealthMessage(time=STORED_UNTIL_S, online=True, version=VERSION)
    messages += [*results, pipeline.stamp(health)]

    # As a power cut leaves it: the last hour's commit is in the journal alone.
    with tempfile.TemporaryDirectory() as scratch, Store(Path(scratch), decoder.config) as store:
        earlier_state, sent = earlier
        store.load()
        store.commit(earlier_state, messages[:sent])
        store.commit(pipeline.save(), messages[sent:])
        copy_state(Path(scratch), folder)
    assert (folder / "state.journal").exists()
    with open_database(str(folder / "fleet.sqlite"), write=True) as database:
        database.store([admit(wire.topic_of(m), wire.encode(m), m.time + 1) for m in messages])
    (folder / "later.log.xz").write_bytes(lzma.compress(later))
    _write_messages(folder / "sent.jsonl.xz", [one.model_dump(mode="json") for one in messages])
    with tempfile.TemporaryDirectory() as scratch:
        _write_messages(folder / "continued.jsonl.xz", continued(folder, scratch))
    (folder / "interface.json").write_text(json.dumps(interface(), indent=1) + "\n")


def _described(frames):
    """Without the frames of cells that the DBC leaves out."""
    of_cells = frames.can_id >> 8 == 2
    return frames[~of_cells | (frames.data[:, 0] < CELLS // CELLS_PER_FRAME)]


def _write_messages(path, messages):
    path.write_bytes(lzma.compress("".join(json.dumps(one) + "\n" for one in messages).encode()))


if __name__ == "__main__":
    record(Path(__file__).parent / VERSION)
