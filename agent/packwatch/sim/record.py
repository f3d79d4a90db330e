"""A simulated vehicle's traffic, written to a folder or played onto a bus."""

import json
import time
from collections.abc import Iterable, Mapping
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from packwatch.batches import Frames, Ints
from packwatch.errors import PackwatchError
from packwatch.sim.mapping import DBC_NAME, config_text
from packwatch.sim.reference_dbc import dbc_text
from packwatch.sim.traffic import true_capacities_ah
from packwatch.sim.vehicle import CELLS_IN_SERIES, Vehicle

LOG_NAME = "bus.log"
CONFIG_NAME = "packwatch.toml"
TRUTH_NAME = "truth.json"
FILE_NAMES = (LOG_NAME, CONFIG_NAME, DBC_NAME, TRUTH_NAME)
LONGEST_PLAYED_SILENCE_S = 15
DIGITS = np.frombuffer(b"0123456789ABCDEF", np.uint8)


def write_setup(
    folder: Path, vehicle: Vehicle, aged_cells: Mapping[int, int] | None, with_table: bool = False
) -> None:
    """The configuration, the DBC and the truth."""
    with_cells = aged_cells is not None
    folder.mkdir(parents=True, exist_ok=True)
    (folder / CONFIG_NAME).write_text(config_text(vehicle, with_cells, with_table))
    (folder / DBC_NAME).write_text(dbc_text(len(vehicle.packs), CELLS_IN_SERIES * with_cells))
    capacity_ah = true_capacities_ah(vehicle, aged_cells)
    capacity_pct = 100 * capacity_ah / capacity_ah.mean()
    packs = {
        name: {
            "capacity_ah": round(float(capacity_ah[index]), 2),
            "capacity_pct": round(float(capacity_pct[index]), 2),
            "r0_mohm": round(1000 * model.r0_ohm, 1),
            "aged_cell": aged_cells[index] + 1 if aged_cells and index in aged_cells else None,
        }
        for index, (name, model) in enumerate(zip(vehicle.pack_names, vehicle.packs, strict=True))
    }
    (folder / TRUTH_NAME).write_text(json.dumps({"packs": packs}, indent=2) + "\n")


def candump(frames: Frames) -> bytes:
    """Lines of a candump log, for frames of 8 bytes with 11-bit IDs."""
    seconds, micros = np.divmod(np.rint(frames.time_s * 1e6).astype(np.int64), 10**6)
    template = np.frombuffer(b"(0000000000.000000) can0 000#0000000000000000\n", np.uint8)
    lines = np.tile(template, (len(frames), 1))
    lines[:, 1:11] = _digits(seconds, base=10, width=10)
    lines[:, 12:18] = _digits(micros, base=10, width=6)
    lines[:, 25:28] = _digits(frames.can_id, base=16, width=3)
    lines[:, 29:45:2], lines[:, 30:45:2] = DIGITS[frames.data >> 4], DIGITS[frames.data & 15]
    return lines.tobytes()


def play(hours: Iterable[Frames], interface: str, channel: str, speed: float) -> None:
    """Send the frames at their own times, with long silences cut short."""
    import can

    try:
        with can.Bus(interface=interface, channel=channel) as bus:
            last_s = np.inf
            for frames in hours:
                waits_s = np.diff(frames.time_s, prepend=last_s).clip(0, LONGEST_PLAYED_SILENCE_S)
                due_s = time.monotonic() + np.cumsum(waits_s) / speed
                for at_s, can_id, data in zip(due_s, frames.can_id, frames.data, strict=True):
                    time.sleep(max(0, at_s - time.monotonic()))
                    frame = can.Message(
                        arbitration_id=int(can_id), is_extended_id=False, data=data.tobytes()
                    )
                    bus.send(frame, timeout=5)
                last_s = frames.time_s[-1] if len(frames) else last_s
    except (can.CanError, OSError, ImportError) as error:
        raise PackwatchError(f"cannot send on {interface} '{channel}': {error}.") from None


def _digits(numbers: Ints, base: int, width: int) -> NDArray[np.uint8]:
    return DIGITS[numbers[:, None] // base ** np.arange(width - 1, -1, -1) % base]
