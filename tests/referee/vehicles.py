"""Vehicles whose parallel packs are strings of PyBaMM cells, on packwatch's duties.

A pack is CELLS equal cells behind a wiring resistance, or all but one equal. The packs share one
link voltage, which Newton's method finds at every step. The step is compiled to C, and both the
code and finished drives are kept in a cache folder.
"""

import ctypes
import hashlib
import os
import pickle
import subprocess
import tempfile
from dataclasses import dataclass, replace
from functools import cache, cached_property
from pathlib import Path

import casadi
import numpy as np

from packwatch import Config, Samples, Series
from packwatch.sim.duty import FULL_DAYS, Mode
from packwatch.sim.vehicle import START_S
from tests.referee.cells import SHELLS, Ageing, cell_model
from tests.support import ROOT

CHEMISTRY = {"Prada2013": "lfp", "Ecker2015": "nca", "NCA_Kim2011": "nca"}
CHEMISTRY |= {"Chen2020": "nmc", "Mohtat2020": "nmc", "ORegan2022": "nmc"}  # the rest: cobalt oxide
PACKS, CELLS, NOMINAL_AH = 4, 24, 140.0
STEP_S = 5  # and a reading at every step
CUT_OFF_C = 0.02
HYSTERESIS_WIDTH = 0.04  # the charge over which the voltage changes branch

# CasADi's own loop, `mapaccum`, takes longer to build than a vehicle takes to drive.
_RUN_STEPS = """
void run(int steps, double *state, const double *schedule, const double *fixed, double *outputs) {{
  const double *arg[{work}];
  double *res[{work}], next[{states}], w[{work}];
  casadi_int iw[{work}];
  for (int n = 0; n < steps; n++) {{
    arg[0] = state, arg[1] = schedule + n * {inputs}, arg[2] = fixed;
    res[0] = next, res[1] = outputs + n * {outputs};
    vehicle(arg, res, iw, w, 0);
    for (int k = 0; k < {states}; k++) state[k] = next[k];
  }}
}}
"""

_SOURCES = b"".join(
    (Path(__file__).parent / name).read_bytes() for name in ("cells.py", "vehicles.py")
)
CACHE = ROOT / "build" / "referee" / hashlib.sha1(_SOURCES).hexdigest()[:10]


@dataclass(frozen=True)
class AgedVehicle:
    parameter_set: str
    seed: int
    dods: tuple = (0.5,) * 5  # each day's use, of the mean pack's true capacity; ±10 % below 0.7
    charge_to_soc: float = 1.0
    lithium_lost: tuple = (0.02, 0.14)  # the range from which each pack draws
    weak_cell: bool = False  # the first pack's last cell is aged further, or out of balance
    hysteresis_v: float = 0.0  # to either side; PyBaMM's sets have none

    def random(self, purpose):
        return np.random.default_rng([self.seed, purpose, *self.parameter_set.encode()])

    @cached_property
    def ageing(self):
        """Material is lost in proportion to lithium, in ratios that are alike within a vehicle."""
        rng = self.random(0)
        lithium = rng.uniform(*self.lithium_lost, PACKS)
        ratios = rng.uniform(0, [[0.9], [0.7]]) + rng.normal(0, 0.17, (2, PACKS))
        material = np.maximum(ratios * lithium + rng.normal(0, 0.005, (2, PACKS)), 0)
        return [Ageing(*lost) for lost in zip(lithium, *material, strict=True)]

    @cached_property
    def last_cells(self):
        """Each pack's last cell: its ageing, and by how much it is emptier than the others."""
        cells = [(ageing, 0.0) for ageing in self.ageing]
        if self.weak_cell:
            rng = self.random(1)
            short = rng.uniform(0.04, 0.12)
            further = Ageing(*(self.ageing[0] + short * np.r_[1, rng.uniform(0, 0.9, 2)]))
            cells[0] = (further, 0.0) if self.seed % 2 else (self.ageing[0], short)
        return cells

    @cached_property
    def capacity_ah(self):
        """From the first cell full to the first cell empty."""
        capacity = cell_model(self.parameter_set).capacity
        pairs = zip(self.ageing, self.last_cells, strict=True)
        return NOMINAL_AH * np.array([min(capacity(a), capacity(b) - low) for a, (b, low) in pairs])

    @property
    def capacity_pct(self):
        return 100 * self.capacity_ah / self.capacity_ah.mean()

    def config(self, ocv_table=False, packs=PACKS, **battery):
        model = cell_model(self.parameter_set)
        battery |= {"pack_capacity_ah": NOMINAL_AH, "cells_in_series": CELLS}
        battery.setdefault("chemistry", CHEMISTRY.get(self.parameter_set, "other"))
        if ocv_table:
            soc = np.r_[0, 1, 2, 3.5, np.arange(5, 96, 2.5), 97, 98, 99, 100]
            volts = np.maximum.accumulate(model.ocv_v(Ageing(), 1 - soc / 100))
            battery["ocv_table"] = np.c_[soc, volts.round(4)].tolist()
        signals = {name: name for name in ("current", "voltage", "connected", "temperature")}
        if self.weak_cell:
            signals["cell_voltages"] = [f"cell {cell}" for cell in range(CELLS)]
        return Config.model_validate(
            {
                "battery": battery,
                "ranking": {"current_gain_error_pct": 0.2},
                "packs": [{"name": f"P{n + 1}", **signals} for n in range(packs)],
            }
        )


@dataclass(frozen=True)
class Day:
    """The truth at each instant at which the bus is awake. Arrays are [pack, instant]."""

    time_s: np.ndarray  # from the day's start
    closed: np.ndarray  # [instant]
    current_a: np.ndarray
    cell_v: np.ndarray  # [kind, pack, instant]: the usual cell, and the last
    pack_v: np.ndarray
    temperature_c: np.ndarray


def drive(vehicle):
    """The vehicle's days."""
    path = CACHE / hashlib.sha1(repr(vehicle).encode()).hexdigest()
    if not path.exists():
        _write(path, pickle.dumps(list(_days(vehicle))))
    return pickle.loads(path.read_bytes())


def sense(vehicle, days):
    """Samples, a day at a time, through sensors with gain, offset, noise and steps."""
    rng = vehicle.random(4)
    gain, offset_a, offset_v = rng.normal(
        [[[1]], [[0]], [[0]]], [[[0.002]], [[0.1]], [[0.01]]], (3, PACKS, 1)
    )
    cell_offset_v = rng.normal(0, 0.002, (PACKS, CELLS))

    def read(values, noise, step):
        return np.round((values + noise * rng.standard_normal(values.shape)) / step) * step

    for number, day in enumerate(days):
        time_s = START_S + 86400 * number + day.time_s
        values = {
            "current": read(day.current_a * gain + offset_a, 0.1, 0.05),
            "voltage": read(day.pack_v + offset_v, 0.02, 0.02),
            "temperature": np.round(day.temperature_c),
            "connected": np.tile(day.closed * 1.0, (PACKS, 1)),
        }
        cells = {}
        for pack in range(PACKS if vehicle.weak_cell else 0):
            volts = np.repeat(day.cell_v[:, pack, ::4], [CELLS - 1, 1], axis=0).T
            cells[pack] = Series(
                np.repeat(time_s[::4], CELLS),
                read(volts + cell_offset_v[pack], 0.001, 0.001).ravel(),
                np.tile(np.arange(CELLS), len(volts)),
                np.repeat(values["current"][pack, ::4], CELLS),
            )
        span_s = STEP_S * (np.diff(time_s, prepend=0) == STEP_S) * 1.0
        yield Samples(START_S + 86400 * (number + 1), time_s, span_s, values, cells)


def _days(vehicle):
    model, rng = cell_model(vehicle.parameter_set), vehicle.random(2)
    kinds = 2 if vehicle.weak_cell else 1
    cells = [*((ageing, 0.0) for ageing in vehicle.ageing), *vehicle.last_cells][: kinds * PACKS]
    capacity = np.mean([model.capacity(ageing) for ageing in vehicle.ageing])
    # The packs start at one voltage. The charger stops at this count of charge, or tapers off.
    top = (1 - vehicle.charge_to_soc) * capacity
    start_v = model.ocv_v(vehicle.ageing[0], max(top, 0.01))
    grid = np.linspace(0, 0.6, 1200)
    starts = [grid[np.argmax(model.ocv_v(ageing, grid) <= start_v)] for ageing, _ in cells]
    particles = [model.state(a, start + low) for (a, low), start in zip(cells, starts, strict=True)]
    state = np.r_[np.ravel(particles), np.zeros(PACKS), np.ones(PACKS), np.mean(starts), 0]
    wiring = 0.03 * rng.uniform(0.6, 1.4, PACKS) * [1 + 3 * one.lithium for one in vehicle.ageing]
    kept = [[1 - ageing.anode, 1 - ageing.cathode] for ageing, _ in cells]
    charger_v = model.limits_v[1] - rng.uniform(0.01, 0.05)
    fixed = np.r_[np.ravel(kept), wiring, charger_v, top or -1, vehicle.hysteresis_v]
    duty, mean_c = FULL_DAYS[vehicle.seed % len(FULL_DAYS)], rng.uniform(15, 30)
    warmer_k = rng.normal(0, 1.5, (PACKS, 1))
    for dod in vehicle.dods:
        depth = capacity * dod * (1 if dod > 0.7 else rng.uniform(0.9, 1.1))
        plan = replace(duty, dod=(depth, depth)).plan(rng)
        time_s = np.arange(STEP_S, 86401, STEP_S)
        mode, load_c = plan.mode[time_s - 1], plan.load_c.reshape(-1, STEP_S).mean(axis=1)
        temperature_c = (
            mean_c + rng.normal(0, 1) - 3 * np.cos(time_s * 2 * np.pi / 86400) + warmer_k
        )
        schedule = np.vstack([mode == Mode.DRIVING, mode == Mode.DEPOT, load_c, temperature_c])
        state, outputs = _one_day(vehicle.parameter_set, kinds, state, schedule, fixed)
        closed, current_c, cell_v = outputs[0] > 0, outputs[1 : 1 + PACKS], outputs[1 + PACKS :]
        cell_v = cell_v.reshape(kinds, PACKS, -1)[[0, -1]]
        pack_v = (CELLS - 1) * cell_v[0] + cell_v[1] - CELLS * wiring[:, None] * current_c
        if not np.isfinite(pack_v).all():
            raise ArithmeticError(f"{vehicle} left the range of its model")
        awake = (mode == Mode.STANDBY) | (np.convolve(closed, np.ones(25))[: len(closed)] > 0)
        columns = (NOMINAL_AH * current_c, cell_v, pack_v, temperature_c)
        yield Day(
            time_s[awake] - 1.0, closed[awake], *(c[..., awake].astype("f4") for c in columns)
        )


def _one_day(parameter_set, kinds, state, schedule, fixed):
    """The last state, and each step's outputs."""
    state, schedule = state.copy(), np.ascontiguousarray(schedule.T)
    outputs = np.empty((len(schedule), 1 + PACKS + kinds * PACKS))
    arrays = (one.ctypes for one in (state, schedule, fixed, outputs))
    _library(parameter_set, kinds).run(len(schedule), *arrays)
    return state, outputs.T


@cache
def _library(parameter_set, kinds):
    library = CACHE / f"{parameter_set}_{kinds}.so"
    if not library.exists():
        step = _vehicle_step(cell_model(parameter_set), kinds)
        code = casadi.CodeGenerator("vehicle.c")
        code.add(step)
        sizes = {"states": step.nnz_in(0), "inputs": step.nnz_in(1), "outputs": step.nnz_out(1)}
        work = max(step.sz_arg(), step.sz_res(), step.sz_iw(), step.sz_w())
        source = code.dump() + _RUN_STEPS.format(work=work, **sizes)
        with tempfile.TemporaryDirectory() as folder:
            command = ["gcc", "-O1", "-shared", "-fPIC", "-xc", "-", "-o", f"{folder}/so", "-lm"]
            subprocess.run(command, input=source, text=True, check=True)
            _write(library, Path(folder, "so").read_bytes())
    return ctypes.CDLL(library)


def _vehicle_step(model, kinds):
    step, voltage = model.functions
    count = kinds * PACKS
    sizes = (2 * SHELLS * count, PACKS, PACKS, 1, 1), (1, 1, 1, PACKS), (2 * count, PACKS, 1, 1, 1)
    arguments = [casadi.MX.sym("x", sum(parts)) for parts in sizes]
    state, schedule, fixed = (
        casadi.vertsplit(whole, np.cumsum([0, *parts]).tolist())
        for whole, parts in zip(arguments, sizes, strict=True)
    )
    particles, current_c, branch, discharged, charged = state
    driving, at_depot, load_c, temperature_c = schedule
    kept, wiring, charger_v, top, hysteresis_v = fixed
    particles, kept = casadi.reshape(particles, 2 * SHELLS, count), casadi.reshape(kept, 2, count)
    shares = np.kron([[1]] if kinds == 1 else [[1 - 1 / CELLS, 1 / CELLS]], np.eye(PACKS))
    closed = casadi.fmax(driving, at_depot * (1 - charged))

    def inputs(current_c):
        return casadi.vertcat(
            casadi.repmat(casadi.horzcat(current_c, temperature_c + 273.15).T, 1, kinds), kept
        )

    def cell_voltages(current_c):
        volts, slopes = voltage.map(count)(particles, inputs(current_c))
        return volts.T + hysteresis_v * casadi.repmat(branch, kinds), slopes.T

    current_c = closed * (current_c + load_c - casadi.sum1(current_c) / PACKS)
    for _ in range(2):
        volts, slopes = cell_voltages(current_c)
        string_v = shares @ volts - wiring * current_c
        conductance = 1 / (wiring - shares @ slopes)
        link_v = (
            casadi.dot(conductance, string_v) + casadi.sum1(current_c) - PACKS * load_c
        ) / casadi.sum1(conductance)
        current_c = closed * (current_c + conductance * (string_v - casadi.fmin(link_v, charger_v)))
    particles = step.map(count)(particles, inputs(current_c), STEP_S)
    moved = current_c * STEP_S / 3600
    branch -= (moved + casadi.fabs(moved) * branch) / HYSTERESIS_WIDTH
    discharged += casadi.sum1(moved) / PACKS
    ended = casadi.fmax(casadi.sum1(current_c) / PACKS > -CUT_OFF_C, discharged < top)
    following = casadi.vertcat(
        casadi.vec(particles), current_c, branch, discharged, at_depot * ended
    )
    outputs = casadi.vertcat(closed, current_c, cell_voltages(current_c)[0])
    return casadi.Function("vehicle", arguments, [following, casadi.densify(outputs)])


def _write(path, content):
    """Whole or not at all, since tests run side by side."""
    path.parent.mkdir(parents=True, exist_ok=True)
    partial = path.with_suffix(f".{os.getpid()}")
    partial.write_bytes(content)
    partial.replace(path)
