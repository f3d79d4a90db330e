"""Cells in series with known truth: the voltages that a BMS reads, given the pack's current."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass

import numpy as np

from packwatch.batches import DAY_S, HOUR_S, Floats

# A cell's resistance is an ohmic part and two RC elements, each with a spread of its own.
SHARES = np.array([0.55, 0.25, 0.20])
TIME_CONSTANTS_S = (12.0, 180.0)
COMMON_SPREAD = 0.9  # the correlation of each part with the cell's resistance as a whole
RESISTANCE_PER_K = -0.03  # near the slope of physics.ACTIVATION_K at 25 °C
HYSTERESIS_THROUGHPUT = 0.05  # of the capacity, to move 63 % of the way to the other branch
RESOLUTION_V = 0.001
LEAK_SPREAD = 0.25


@dataclass(frozen=True)
class Spreads:
    """One standard deviation among healthy cells."""

    resistance: float = 0.03
    capacity: float = 0.01
    soc: float = 0.01
    offset_v: float = 0.002
    noise_v: float = 0.001
    leak_per_day: float = 0.0  # in capacities: the mean, with a log-normal spread of LEAK_SPREAD


@dataclass(frozen=True)
class Fault:
    """What sets one cell apart, on top of its share of the healthy spreads."""

    cell: int  # from 0
    resistance: float = 1.0  # factors
    capacity: float = 1.0
    soc: float = 0.0  # added at the start
    offset_v: float = 0.0
    stuck_from_s: float = np.inf
    link: float = 0.0  # a busbar in its measuring path, as a share of the nominal resistance
    leak_per_day: float = 0.0  # in capacities


@dataclass(frozen=True)
class PassiveBalancer:
    """Bleeds each cell that reads above the lowest by a margin, once that is nearly full."""

    current_a: float
    margin_v: float
    from_v: float

    def bled_ah(self, read_v: Floats, span_s: float) -> Floats:
        """From readings [sweep, cell] that are spread evenly over a span."""
        lowest_v = read_v.min(axis=1, keepdims=True)
        bleeding = (read_v > lowest_v + self.margin_v) & (read_v > self.from_v)
        return np.asarray(bleeding.mean(axis=0) * self.current_a * span_s / HOUR_S)


def aged(cell: int, severity: float = 1.0) -> Fault:
    """At a severity of 1, 25 % more resistance and 8 % less capacity."""
    return Fault(cell, resistance=1 + 0.25 * severity, capacity=1 - 0.08 * severity)


def multiplexed(sweeps_s: Floats, cells: int, per_frame: int, frame_s: float) -> Floats:
    """The instants [sweep, cell] of a BMS that sends its cells in order, a few to a frame."""
    return sweeps_s[:, None] + np.arange(cells) // per_frame * frame_s


class CellString:
    """One pack's cells. `ocv` maps a state of charge from 0 to 1 to one cell's volts."""

    def __init__(
        self,
        ocv: Callable[[Floats], Floats],
        *,
        cells: int,
        capacity_ah: float,
        cell_resistance_ohm: float,
        soc: float,
        seed: int,
        faults: Iterable[Fault] = (),
        spreads: Spreads | None = None,
        hysteresis_v: float = 0.0,
        warmer_k: Floats | float = 0.0,
    ) -> None:
        spreads = spreads or Spreads()
        self._ocv, self._hysteresis_v, self._noise_v = ocv, hysteresis_v, spreads.noise_v
        self._nominal_ah = capacity_ah
        self._random = np.random.default_rng(seed)
        draw = self._random.standard_normal
        scatter = COMMON_SPREAD * draw(cells) + np.sqrt(1 - COMMON_SPREAD**2) * draw((3, cells))
        nominal_ohm = cell_resistance_ohm * SHARES[:, None] * np.exp(RESISTANCE_PER_K * warmer_k)
        self.resistance_ohm = nominal_ohm * (1 + spreads.resistance * scatter)  # [part, cell]
        self.capacity_ah = capacity_ah * (1 + spreads.capacity * draw(cells))
        self.start_soc = soc + spreads.soc * draw(cells)
        self.offset_v = spreads.offset_v * draw(cells)
        self.link_ohm = np.zeros(cells)  # a metal's: no polarisation, and no matter how full
        scatter = np.random.default_rng([seed, 1]).standard_normal(cells)
        self.leak_per_day = spreads.leak_per_day * np.exp(LEAK_SPREAD * scatter)
        self._cell_resistance_ohm = cell_resistance_ohm
        self._stuck_from_s: dict[int, float] = {}
        self._stuck_v: dict[int, float] = {}
        for fault in faults:
            self._apply(fault)
        self._time_s: float | None = None
        self._discharged_ah = self._hysteresis = 0.0
        self._filtered_a = [0.0] * len(TIME_CONSTANTS_S)

    @property
    def soc(self) -> Floats:
        """Each cell's true state of charge at the end of the last `read`."""
        soc: Floats = self.start_soc - self._discharged_ah / self.capacity_ah
        return soc

    def read(self, time_s: Floats, current_a: Floats, at_s: Floats) -> Floats:
        """Run through a span of evenly sampled current, and read the cells within it.

        `at_s` is [sweep, cell], or [sweep, 1] for all cells at once; the volts are [sweep, cell].
        Between two calls the cells rest.
        """
        step_s = float(time_s[1] - time_s[0]) if len(time_s) > 1 else 1.0
        rested_s = 0.0 if self._time_s is None else max(time_s[0] - step_s - self._time_s, 0.0)
        self._time_s = float(time_s[-1])
        # A leak is slow, so all of it up to this span's end is taken at once.
        self.start_soc = (
            self.start_soc - self.leak_per_day * (rested_s + len(time_s) * step_s) / DAY_S
        )
        moved_ah = current_a * step_s / 3600
        discharged_ah = self._discharged_ah + np.cumsum(moved_ah)
        self._discharged_ah = float(discharged_ah[-1])
        currents_a = [current_a, *self._polarise(current_a, step_s, rested_s)]

        soc = self.start_soc - np.interp(at_s, time_s, discharged_ah) / self.capacity_ah
        drop_v = sum(
            np.interp(at_s, time_s, part_a) * ohm
            for part_a, ohm in zip(currents_a, self.resistance_ohm, strict=True)
        )
        nearly_empty = np.exp(-12 * np.maximum(soc, 0))
        true_v = self._ocv(soc) - drop_v * (1 + nearly_empty)
        true_v -= np.interp(at_s, time_s, current_a) * self.link_ohm
        true_v += self._hysteresis_v * np.interp(at_s, time_s, self._hysteresis_states(moved_ah))
        return self._sense(true_v, np.broadcast_to(at_s, true_v.shape))

    def bleed(self, charge_ah: Floats) -> None:
        self.start_soc = self.start_soc - charge_ah / self.capacity_ah

    def _apply(self, fault: Fault) -> None:
        self.resistance_ohm[:, fault.cell] *= fault.resistance
        self.capacity_ah[fault.cell] *= fault.capacity
        self.start_soc[fault.cell] += fault.soc
        self.offset_v[fault.cell] += fault.offset_v
        self.link_ohm[fault.cell] += fault.link * self._cell_resistance_ohm
        self.leak_per_day[fault.cell] += fault.leak_per_day
        if np.isfinite(fault.stuck_from_s):
            self._stuck_from_s[fault.cell] = fault.stuck_from_s

    def _polarise(self, current_a: Floats, step_s: float, rested_s: float) -> list[Floats]:
        """The current through each RC element's resistor: equation 3, divided by R."""
        from scipy.signal import lfilter  # a second to import, which packs without cells are spared

        filtered = []
        for last_a, tau_s in zip(self._filtered_a, TIME_CONSTANTS_S, strict=True):
            keep = np.exp(-step_s / tau_s)
            start = keep * last_a * np.exp(-rested_s / tau_s)
            filtered.append(lfilter([1 - keep], [1, -keep], current_a, zi=[start])[0])
        self._filtered_a = [float(part[-1]) for part in filtered]
        return filtered

    def _hysteresis_states(self, moved_ah: Floats) -> Floats:
        """Equation 5, solved exactly: h tends to 1 while charging and to -1 while discharging."""
        steps = np.abs(moved_ah) / (HYSTERESIS_THROUGHPUT * self._nominal_ah)
        growth = np.exp(np.cumsum(steps))
        inputs = np.sign(moved_ah) * np.expm1(-steps) * growth
        states: Floats = (self._hysteresis + np.cumsum(inputs)) / growth
        self._hysteresis = float(states[-1])
        return states

    def _sense(self, true_v: Floats, at_s: Floats) -> Floats:
        noise_v = self._noise_v * self._random.standard_normal(true_v.shape)
        read_v: Floats = np.rint((true_v + self.offset_v + noise_v) / RESOLUTION_V) * RESOLUTION_V
        for cell, from_s in self._stuck_from_s.items():
            stuck = at_s[:, cell] >= from_s
            if stuck.any():
                read_v[stuck, cell] = self._stuck_v.setdefault(cell, read_v[stuck, cell][0])
        return read_v
