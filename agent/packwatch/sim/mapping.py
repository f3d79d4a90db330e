"""The configuration that reads a simulated vehicle through the reference DBC."""

import tomllib
from pathlib import Path

import numpy as np

from packwatch.config import Config
from packwatch.sim.chemistry import ElectrodeSizes
from packwatch.sim.encode import SIGNALS
from packwatch.sim.reference_dbc import CONTACTOR_CLOSED, INFO, STATUS
from packwatch.sim.vehicle import CELLS_IN_SERIES, NOMINAL_AH, Vehicle

DBC_NAME = "packwatch.dbc"


def config_text(vehicle: Vehicle, with_cells: bool = False, with_table: bool = False) -> str:
    lines = [
        'vehicle = "simulated-bus"',
        "",
        "[battery]",
        f'chemistry = "{vehicle.chemistry.name}"',
        f"pack_capacity_ah = {NOMINAL_AH:g}",
        f"cells_in_series = {CELLS_IN_SERIES}",
        *(_ocv_table(vehicle) if with_table else []),
        "",
        "[can]",
        f'dbc = ["{DBC_NAME}"]',
        "",
        "[ranking]",
        "current_gain_error_pct = 0.2",
    ]
    for number, name in enumerate(vehicle.pack_names, 1):
        lines += ["", "[[packs]]", f'name = "{name}"']
        for quantity, (layout, signal) in SIGNALS.items():
            mapped = f'"{layout.name}{number}.{signal}"'
            if quantity == "connected":
                lines.append(f"{quantity} = {{ signal = {mapped}, closed = [{CONTACTOR_CLOSED}] }}")
            elif layout in (STATUS, INFO):
                lines.append(f"{quantity} = {mapped}")
            elif quantity == "cell_voltages" and with_cells:
                lines.append(f"{quantity} = [{mapped}]")
    return "\n".join(lines) + "\n"


def _ocv_table(vehicle: Vehicle) -> list[str]:
    """What a data sheet would give: a new cell's curve, every 5 %. It tells nothing of the wear."""
    soc_pct = np.arange(0, 101, 5)
    new = ElectrodeSizes(1, 1, 1) if vehicle.loses_lithium else None
    cell_v = vehicle.chemistry.ocv_v(soc_pct / 100, new)
    points = [f"[{pct}, {volts:.3f}]," for pct, volts in zip(soc_pct, cell_v, strict=True)]
    rows = ("  " + " ".join(points[first : first + 7]) for first in range(0, len(points), 7))
    return ["ocv_table = [", *rows, "]"]


def config_of(vehicle: Vehicle, folder: Path = Path(), with_cells: bool = False) -> Config:
    """The same, loaded. The DBC is expected in `folder`, and only decoding needs it."""
    table = tomllib.loads(config_text(vehicle, with_cells))
    return Config.model_validate(table, context={"folder": folder})
