"""Each pack's whole capacity: the electrode fit, a better one remembered, or charge share.

Ordinary days show the graphite step, and a deep discharge shows the anode's size as well. Deep
discharges are rare, so the best fit is remembered, and its interval widens as it ages. Without a
fit, charge share stands in, with an interval for the lost lithium that it cannot see.
Equation numbers are those of docs/methods/capacity.md.
"""

import logging
from concurrent.futures import Executor, Future
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from packwatch.analysis import State
from packwatch.batches import DAY_S, Bools, Floats, Ints
from packwatch.config import Config
from packwatch.ranking import parameters as par
from packwatch.ranking.accumulate import TenMinuteRows
from packwatch.ranking.charge_share import ChargeShares, about_mean
from packwatch.ranking.counts import ChargeCounts
from packwatch.ranking.electrode_fit import ElectrodeFit, fit_electrodes
from packwatch.ranking.lowest_cell import LowestCellRows, LowestCellWindow
from packwatch.ranking.pairs import pairs_of

log = logging.getLogger(__name__)

FitJob = tuple[list[str], float, ChargeCounts, LowestCellRows, Config]


class WholeCapacities(NamedTuple):
    """Arrays over all packs, NaN for one that has no estimate. The mean pack is 100."""

    pct: Floats
    covariance: Floats
    scale_error_pct: Floats  # as in ElectrodeFit
    fit: ElectrodeFit | None  # what they rest on, if not on charge share alone

    def order(self) -> Ints:
        """For each pair: 1 if the first pack is surely the larger, -1 if the smaller, else 0.

        A gap's interval must exclude zero. An error of scale shrinks with the gap, and so adds
        nothing at zero: the interval is shorter on that side.
        """
        a, b = pairs_of(len(self.pct))
        gap_pct, covariance = self.pct[a] - self.pct[b], self.covariance
        of_scale_pct = np.sign(gap_pct) * (self.scale_error_pct[a] - self.scale_error_pct[b])
        of_scale_pct = of_scale_pct.clip(0, par.LARGEST_SCALE_ERROR * np.abs(gap_pct))
        variance = covariance[a, a] + covariance[b, b] - 2 * covariance[a, b] - of_scale_pct**2
        return np.where(gap_pct**2 > par.Z_95**2 * variance, np.sign(gap_pct), 0).astype(int)


class FitKeeper:
    """Runs the electrode fit once a day, and keeps the latest and the best. In calendar time."""

    def __init__(self, config: Config, worker: Executor | None) -> None:
        self._config, self._worker = config, worker
        self.lowest_cells = LowestCellWindow(config)
        self.latest: ElectrodeFit | None = None
        self.shown: ElectrodeFit | None = None  # the one behind the last result, for the report
        self._best: ElectrodeFit | None = None
        self._due_s = 0.0
        self._kept_s, self._kept_dod = -np.inf, 0.0  # of the last fit that could have been kept
        self._pending: tuple[Future[ElectrodeFit | None], bool] | None = None

    def update(self, time_s: float, rows: TenMinuteRows, packs: Bools, is_read: bool) -> None:
        """Fit if one is due. Unless it `is_read`, only one that may be worth keeping."""
        if time_s < self._due_s or self._pending or (job := self._job(time_s, rows, packs)) is None:
            return
        self._due_s, counts = time_s + par.FIT_EVERY_S, job[2]
        dod = counts[counts.time_s > counts.time_s[-1] - 1.5 * par.FIT_EVERY_S].deepest_dod
        may_keep = dod > max(par.DEEP_DOD, self._kept_dod + par.DEEPER_BY)
        if self._kept_s == -np.inf:  # the first fit sees too little to be worth keeping
            self._kept_s = time_s
        if may_keep := may_keep or time_s >= self._kept_s + par.KEPT_FIT_EVERY_S:
            self._kept_s, self._kept_dod = time_s, counts.deepest_dod
        if self._worker:
            self._pending = self._worker.submit(fit_electrodes, *job), may_keep
        elif is_read or may_keep:
            self._accept(fit_electrodes(*job), may_keep)

    def collect(self) -> None:
        """Take the worker's result, if it is ready."""
        if self._pending and self._pending[0].done():
            (future, may_keep), self._pending = self._pending, None
            try:
                self._accept(future.result(), may_keep)
            except Exception as error:  # tomorrow's fit may work; until then the last one stands
                log.warning("The electrode fit failed: %s.", str(error).rstrip("."))

    def fresh(self, time_s: float, rows: TenMinuteRows, packs: Bools) -> ElectrodeFit | None:
        """A fit of the window as it stands. Live, nothing may wait for one."""
        job = None if self._worker else self._job(time_s, rows, packs)
        return fit_electrodes(*job) if job else self.latest

    def capacities(
        self, time_s: float, shares: ChargeShares, latest: ElectrodeFit | None
    ) -> WholeCapacities:
        """Of the packs that have a charge share."""
        packs = np.isfinite(shares.pct)
        pct, covariance, pairs = shares.pct.copy(), shares.covariance.copy(), np.ix_(packs, packs)
        names, scale_error_pct = self._names(packs), np.zeros(len(packs))
        fit = _better(time_s, names, latest, self._best)
        # Only LFP is known to hide less; an unknown chemistry gets the wider interval.
        hidden_sd = par.HIDDEN_LOSS_SD_PCT[self._config.battery.chemistry == "lfp"]
        hidden_sd *= np.interp(shares.dod, *par.HIDDEN_AT_DOD)
        if names:
            covariance[pairs] += hidden_sd**2 * about_mean(len(names))
        if fit and np.trace(fit.covariance) < np.trace(covariance[pairs]):
            # Equation 9: with the chance a, the anode is another, and charge share holds instead.
            a, apart_pct = fit.other_anode_chance, pct[packs] - fit.capacity_pct
            pct[packs] = fit.capacity_pct + a * apart_pct
            covariance[pairs] = fit.covariance + a * (1 - a) * np.outer(apart_pct, apart_pct)
            covariance[pairs] += (a * hidden_sd / 2) ** 2 * about_mean(len(names))
            scale_error_pct[packs] = fit.scale_error_pct
        else:
            fit = None
        self.shown = fit
        return WholeCapacities(pct, covariance, scale_error_pct, fit)

    def forget_pack(self, pack: int) -> None:
        """The others keep what is known of them, until the new pack is ranked among them."""
        self.lowest_cells.forget_pack(pack)
        gone = self._config.pack_names[pack]
        self.latest, self._best = (
            fit and fit.among([name for name in fit.packs if name != gone])
            for fit in (self.latest, self._best)
        )
        self.shown, self._pending, self._due_s, self._kept_dod = None, None, 0.0, 0.0

    def save(self) -> State:
        # A fit that a restart interrupts is due again.
        due_s, kept_dod = (0.0, 0.0) if self._pending else (self._due_s, self._kept_dod)
        fits = {"fit.latest": self.latest, "fit.best": self._best, "fit.shown": self.shown}
        return {
            "fits": {"due_s": due_s, "kept_s": self._kept_s, "kept_dod": kept_dod},
            "lowest_cells": self.lowest_cells.save(),
            **{part: fit.save() for part, fit in fits.items() if fit},
        }

    def restore(self, state: State) -> None:
        if "fits" not in state:  # release 0.1.0 kept none; its rows serve for the first
            return
        times = state["fits"]
        self._due_s, self._kept_s, self._kept_dod = (
            times["due_s"],
            times["kept_s"],
            times["kept_dod"],
        )
        self.lowest_cells.restore(state["lowest_cells"])
        self.latest, self._best, self.shown = (
            ElectrodeFit.restore(state[part]) if part in state else None
            for part in ("fit.latest", "fit.best", "fit.shown")
        )

    def _names(self, packs: Bools) -> list[str]:
        return [name for name, chosen in zip(self._config.pack_names, packs, strict=True) if chosen]

    def _job(self, time_s: float, rows: TenMinuteRows, packs: Bools) -> FitJob | None:
        if not packs.any() or not np.isfinite(rows.voltage_v).any():
            return None
        counts = ChargeCounts.of(rows, packs, self._config.battery)
        lowest = self.lowest_cells.rows.of_packs(packs)
        return self._names(packs), time_s, counts, lowest, self._config

    def _accept(self, fit: ElectrodeFit | None, may_keep: bool) -> None:
        self.latest = fit
        if fit and may_keep:
            known = self._best and self._best.among(fit.packs)
            if not known or np.trace(fit.covariance) < np.trace(
                aged(known, fit.time_s, fit).covariance
            ):
                self._best = fit


def _better(
    time_s: float, packs: list[str], latest: ElectrodeFit | None, best: ElectrodeFit | None
) -> ElectrodeFit | None:
    latest, best = (fit and fit.among(packs) for fit in (latest, best))
    best, latest = best and aged(best, time_s, latest), latest and aged(latest, time_s, None)
    if latest and best:
        is_better = np.trace(best.covariance) < par.REMEMBERED_IF_BELOW * np.trace(
            latest.covariance
        )
        return best if is_better else latest
    return latest or best


def aged(fit: ElectrodeFit, time_s: float, since: ElectrodeFit | None) -> ElectrodeFit:
    """An old fit as it holds now (equation 10).

    The packs drift apart unseen. Where a later fit shows that a pack's step has moved or its
    lowest cell has sunk, its capacity has moved as much, give or take half of that.
    """
    days = max(time_s - fit.time_s, 0) / DAY_S
    covariance = fit.covariance + (par.DIVERGENCE_PCT_PER_DAY * days) ** 2 * about_mean(
        len(fit.packs)
    )
    moved_pct = np.zeros(len(fit.packs))
    if since:
        moved_pct = 100 * (since.step_ah - fit.step_ah) / fit.mean_capacity_ah
        moved_pct -= np.nan_to_num(since.lowest_cell_pct - fit.lowest_cell_pct)
        moved_pct -= moved_pct.mean()
    covariance += np.outer(moved_pct, moved_pct) / 4
    return replace(fit, capacity_pct=fit.capacity_pct + moved_pct, covariance=covariance)


def saved_fit(state: State) -> ElectrodeFit | None:
    """The fit behind the last ranking of an engine's state."""
    saved = state.get("ranking/fit.shown")
    return ElectrodeFit.restore(saved) if saved else None
