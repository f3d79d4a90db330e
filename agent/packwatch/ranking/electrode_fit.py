"""Fits the electrode model, checks the fit, and says how well it knows each capacity.

The estimate is the posterior's peak, found by Gauss-Newton steps. The cost has many valleys, as a
cathode's wave can pass for graphite's step, so the step is tried along the whole curve. A fit
counts only if its step looks like graphite's and no other place comes close.

SciPy's least squares would do the steps, but importing it costs more than the whole fit.
"""

from collections.abc import Collection, Mapping
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Self

import numpy as np

from packwatch.batches import Floats, Ints
from packwatch.config import Config
from packwatch.ranking import parameters as par
from packwatch.ranking.charge_share import about_mean
from packwatch.ranking.counts import ChargeCounts
from packwatch.ranking.cycles import cycles_of
from packwatch.ranking.electrodes import ElectrodeModel, Linearised, Unknowns, whitening
from packwatch.ranking.lowest_cell import LowestCellRows, lost_to_lowest_cell

CURVE_POINTS = 120
_ALL = slice(None)
_LEADS = ("cathode_lead_h", "anode_lead_h")


@dataclass(frozen=True)
class ElectrodeFit:
    """What a fit found. Arrays are [pack], and percentages are of the mean of those packs."""

    packs: list[str]
    time_s: float  # calendar time
    dod: float  # the deepest state that it saw
    mean_capacity_ah: float  # roughly
    capacity_pct: Floats
    covariance: Floats
    scale_error_pct: Floats  # the part of that which stretches every gap alike
    other_anode_chance: float  # that the anode is not graphite, or does not end the discharge
    step_ah: Floats  # below full
    cathode_pct: Floats
    anode_pct: Floats  # NaN unless the data reach it
    lowest_cell_pct: Floats  # the capacity that its lowest cell costs a pack; NaN if not mapped
    curve_ah: Floats  # [point]
    curve_mv_per_ah: Floats  # [point, pack]: a cell's −dV/dq

    @property
    def shows_anode(self) -> bool:
        return bool(np.isfinite(self.anode_pct).all())

    def save(self) -> dict[str, Any]:
        return {key: getattr(self, name) for key, name in _STORED_KEYS.items()}

    @classmethod
    def restore(cls, saved: Mapping[str, Any]) -> Self:
        return cls(**{name: saved[key] for key, name in _STORED_KEYS.items()})

    def among(self, packs: list[str]) -> Self | None:
        """The same against the mean of only these packs. None if it lacks one of them."""
        if len(packs) < 2 or not set(packs) <= set(self.packs):
            return None
        at, centre = [self.packs.index(pack) for pack in packs], about_mean(len(packs))
        return replace(
            self,
            packs=packs,
            capacity_pct=100 * self.capacity_pct[at] / self.capacity_pct[at].mean(),
            covariance=centre @ self.covariance[np.ix_(at, at)] @ centre,
            scale_error_pct=centre @ self.scale_error_pct[at],
            step_ah=self.step_ah[at],
            cathode_pct=100 * self.cathode_pct[at] / self.cathode_pct[at].mean(),
            anode_pct=100 * self.anode_pct[at] / self.anode_pct[at].mean(),
            lowest_cell_pct=self.lowest_cell_pct[at],
            curve_mv_per_ah=self.curve_mv_per_ah[:, at],
        )


_STORED_KEYS = {
    "packs": "packs", "time_s": "time_s", "dod": "dod", "capacity_pct": "capacity_pct",
    "covariance": "covariance", "scale_error_pct": "scale_error_pct",
    "other_anode_odds": "other_anode_chance", "step_ah": "step_ah",
    "cathode_pct": "cathode_pct", "anode_pct": "anode_pct", "lowest_cell_pct": "lowest_cell_pct",
    "mean_capacity_ah": "mean_capacity_ah", "curve_ah": "curve_ah",
    "curve_mv_per_ah": "curve_mv_per_ah",
}  # fmt: skip


class Trial(NamedTuple):
    """The posterior around one value of the unknowns."""

    unknowns: Floats
    cost: float  # −2 · log posterior
    misfit_v: float  # RMS
    precision: Floats  # these two as in NormalEquations
    gradient: Floats


def fit_electrodes(
    packs: list[str], time_s: float, counts: ChargeCounts, lowest: LowestCellRows, config: Config
) -> ElectrodeFit | None:
    """None if the data show no graphite step, or the model does not fit them.

    With g each pack's capacity over the mean's, less 1, and M from `capacity_matrix`:

        Cov(g) = M · posterior · Mᵀ + σ_gap² · g gᵀ + each pack's own errors         (equation 7)
    """
    if (cycles := cycles_of(counts, config)) is None:
        return None
    model = ElectrodeModel(cycles)
    if not (trials := search_step(model)):
        return None
    best = _refined(model, trials[0].unknowns)
    if not is_credible(model, best, trials):
        return None
    u, nominal_ah = model.named(best.unknowns), config.battery.pack_capacity_ah
    posterior = np.linalg.inv(best.precision)
    to_capacity, centre = model.capacity_matrix(best.unknowns), about_mean(len(packs))
    gap = to_capacity @ best.unknowns
    lost, lost_sd = np.array(lost_to_lowest_cell(model, u, lowest)) / cycles.mean_capacity_pu
    kind = 0 if cycles.is_sloped else 1  # of the pairs of constants
    own_variance = par.MODEL_SD[kind] ** 2 + (config.ranking.current_gain_error_pct / 100) ** 2
    own_variance += (0.01 * (best.misfit_v / par.MISFIT_OF_A_POINT_V) ** 2) ** 2
    covariance = to_capacity @ posterior @ to_capacity.T
    covariance += par.MODEL_SD_OF_GAP[kind] ** 2 * np.outer(gap, gap)
    covariance += centre @ np.diag(own_variance + np.nan_to_num(lost_sd) ** 2) @ centre
    # An error in r_n, the anode's share of the loss, stretches all gaps alike.
    anode_ratio = model.place["loss_ratios"].stop - 1
    by_ratio = to_capacity @ posterior[anode_ratio] / np.sqrt(posterior[anode_ratio, anode_ratio])
    scale_sd = np.hypot(by_ratio @ gap / (gap @ gap + 1e-9), par.MODEL_SD_OF_GAP[kind])
    capacity = 1 + gap - np.nan_to_num(lost)
    anode_seen = np.diag(posterior)[model.place["anode"]].mean() < par.ANODE_SEEN_SD**2
    charge_pu = np.linspace(max(cycles.charge_pu.min(), 0), cycles.charge_pu.max(), CURVE_POINTS)
    return ElectrodeFit(
        packs=packs,
        time_s=time_s,
        dod=float(cycles.charge_pu.mean(axis=1).max()),
        mean_capacity_ah=nominal_ah * cycles.mean_capacity_pu,
        capacity_pct=100 * capacity / capacity.mean(),
        covariance=100**2 * covariance,
        scale_error_pct=100 * scale_sd * gap,
        other_anode_chance=_other_anode_chance(u),
        step_ah=nominal_ah * (u["mean_step_pu"] + u["step_pu"]),
        cathode_pct=100 * (1 + u["cathode"]),
        anode_pct=100 * (1 + u["anode"]) * (1 if anode_seen else np.nan),
        lowest_cell_pct=100 * lost,
        curve_ah=(nominal_ah * charge_pu).astype(np.float32),
        curve_mv_per_ah=(1000 * model.differential_voltage(u, charge_pu) / nominal_ah).astype(
            np.float32
        ),
    )


def search_step(model: ElectrodeModel) -> list[Trial]:
    """The best places for the step, the best first, from a sample of the discharge rows."""
    charge_pu = model.cycles.charge_pu.mean(axis=1)
    rows = np.flatnonzero(model.cycles.load_c[..., 0].mean(axis=1) > -par.QUIET_C / 2)
    rows = rows if len(rows) >= par.FEWEST_ELECTRODE_ROWS else np.arange(len(charge_pu))
    rows = rows[np.argsort(charge_pu[rows])]
    # Further down, the anode's last rise would swamp the step.
    rows = rows[: max(np.sum(charge_pu[rows] < par.SEARCH_TO_PU), par.FEWEST_ELECTRODE_ROWS)]
    rows = rows[:: max(1, len(rows) // par.SEARCH_ROWS)]
    first_pu = max(charge_pu.min() + 2 * par.STEP_WIDTH_PU, par.SEARCH_FROM_PU)
    trials = []
    for step_pu in np.arange(first_pu, charge_pu[rows].max(), par.SEARCH_EVERY_PU):
        start = model.prior_mean.copy()
        start[model.place["mean_step_pu"]] = step_pu
        start[model.place["log_width"]] += par.SEARCH_LOG_WIDENING
        # First the common curve alone, or it would flatten to hide the packs' differences.
        start = descend(
            model, start, rows, 1, (*par.LONGEST_MOVES, "step_v"), par.COMMON_CURVE_NOISE_V
        ).unknowns
        held = ("log_width", "step_v", "anode", "loss_ratios", *_LEADS)
        trials.append(descend(model, start, rows, 4, held, par.SEARCH_NOISE_V))
    best: list[Trial] = []
    for trial in sorted(trials, key=lambda trial: trial.cost):
        if all(_apart_pu(model, trial, one) > par.STEP_WIDTH_PU for one in best):
            best.append(trial)
    finalists: list[Trial] = []
    for group in (best[:3], best[3:6]):
        finalists += (descend(model, trial.unknowns, rows, 8, _LEADS) for trial in group)
        finalists.sort(key=lambda trial: trial.cost)
        # The cathode's bend near full passes easily for a step. If that leads, look further.
        if not finalists or model.named(finalists[0].unknowns)["mean_step_pu"] > par.NEAR_FULL_PU:
            break
    return finalists


def _apart_pu(model: ElectrodeModel, one: Trial, other: Trial) -> float:
    return abs(float(model.named(one.unknowns - other.unknowns)["mean_step_pu"][0]))


def _other_anode_chance(u: Unknowns) -> float:
    """A blurred step, or no plateau past it, is not pure graphite's."""
    slope, width_pu = u["anode_slopes"][:3].mean(), np.exp(u["log_width"][0])
    by_slope = np.interp(slope, par.PLATEAU_SLOPES, (0, 1))
    return par.OTHER_ANODE_CHANCE * float(
        max(by_slope, np.interp(width_pu, par.STEP_WIDTHS_PU, (0, 1)))
    )


def _refined(model: ElectrodeModel, unknowns: Floats) -> Trial:
    """On all rows. Charges show the anode's diffusion, so start from a quick and a slow one."""
    rows = slice(None, None, max(1, len(model.cycles.cycle) // (2 * par.SEARCH_ROWS)))
    slow = unknowns.copy()
    slow[model.place["anode_lead_h"]] = par.SLOW_ANODE_LEAD_H
    slow[model.place["mean_step_pu"]] += par.SLOW_ANODE_LEAD_H.sum() * par.QUIET_C / 2
    starts = (
        descend(model, x, rows, 1, par.LONGEST_MOVES, par.REFINING_NOISE_V)
        for x in (unknowns, slow)
    )
    trials = (descend(model, start.unknowns, rows, 5) for start in starts)
    return descend(model, min(trials, key=lambda trial: trial.cost).unknowns, _ALL, 15)


def is_credible(model: ElectrodeModel, best: Trial, searched: list[Trial]) -> bool:
    """Whether the model fits, and every pack was seen to pass a step like graphite's."""
    u, charge_pu = model.named(best.unknowns), model.cycles.charge_pu
    width_pu, steps_pu = float(np.exp(u["log_width"][0])), u["mean_step_pu"] + u["step_pu"]
    rival = any(
        _apart_pu(model, trial, best) > par.SEARCH_EVERY_PU
        and trial.cost < searched[0].cost + par.LEAST_RIVAL_COST
        for trial in searched
    )
    return bool(
        best.misfit_v < par.LARGEST_MISFIT_V
        and par.STEP_RANGE_V[0] < u["step_v"][0] < par.STEP_RANGE_V[1]
        and width_pu < par.STEP_WIDTHS_PU[1]
        and (width_pu < par.STEP_WIDTHS_PU[0] or u["loss_ratios"][0] > par.LEAST_CATHODE_RATIO)
        and u["mean_step_pu"][0] > max(par.SEARCH_FROM_PU, charge_pu.min() + width_pu)
        and np.all(
            (steps_pu > charge_pu.min(axis=0) - width_pu) & (steps_pu < charge_pu.max(axis=0))
        )
        and not rival
    )


def descend(
    model: ElectrodeModel,
    unknowns: Floats,
    rows: Ints | slice,
    steps: int,
    held: Collection[str] = (),
    noise_v: tuple[float, float] | None = None,
) -> Trial:
    """The best of up to `steps` Gauss-Newton steps, each damped until no move is too long."""
    free, stiffness = np.ones(len(unknowns), dtype=bool), np.zeros(len(unknowns))
    for name, place in model.place.items():
        free[place], stiffness[place] = name not in held, 1 / par.LONGEST_MOVES.get(name, np.inf)
    stiffness = stiffness[free]
    best = trial = posterior_at(model, unknowns, rows, noise_v)
    for _ in range(steps):
        precision, moved = trial.precision[np.ix_(free, free)], trial.unknowns.copy()
        for damping in (0, *5 * 4.0 ** np.arange(12)):
            move = np.linalg.solve(
                precision + np.diag(damping * stiffness**2), trial.gradient[free]
            )
            if np.abs(move * stiffness).max() <= 1:
                break
        moved[free] += move
        trial = posterior_at(model, moved, rows, noise_v)
        gain = best.cost - trial.cost
        best = trial if gain > 0 else best
        if not abs(gain) > par.SETTLED_COST:
            break
    return best


def posterior_at(
    model: ElectrodeModel, unknowns: Floats, rows: Ints | slice, noise_v: tuple[float, float] | None
) -> Trial:
    """With K packs, N independent rows, and the residuals' own and common parts σ_o and σ_c:

        cost = N · ((K − 1) · ln σ_o² + ln σ_c²) + Σ priors²                         (equation 6)

    What the model misses is mostly common to all packs, so their differences weigh far more. With
    `noise_v`, the two σ are given and the cost is a plain χ².
    """
    residual_v, jacobian = model.voltages(unknowns, rows)
    weight, packs = model.cycles.weight[rows, None], model.cycles.packs
    residual_v = residual_v * weight
    common_v = float(np.sqrt(np.mean(residual_v.mean(axis=1) ** 2)))
    own_v = float(np.sqrt(residual_v.var(axis=1, ddof=1).mean()))
    if noise_v:
        cost = (packs - 1) * (own_v / noise_v[0]) ** 2 + (common_v / noise_v[1]) ** 2
    else:
        least_own_v = np.hypot(par.OWN_FLOOR_V, par.OWN_OF_COMMON * common_v)
        noise_v = np.hypot(own_v, least_own_v), np.hypot(common_v, par.COMMON_FLOOR_V)
        cost = 2 * (packs - 1) * np.log(noise_v[0]) + 2 * np.log(noise_v[1])
    scale = whitening(packs, *noise_v) * np.sqrt(par.INDEPENDENT_ROWS / len(residual_v))
    data = model.normal_equations(Linearised(residual_v, jacobian * weight[..., None]), scale)
    prior_cost, prior = model.priors(unknowns)
    return Trial(
        unknowns,
        float(par.INDEPENDENT_ROWS * cost + prior_cost),
        float(np.hypot(own_v, common_v)),
        data.precision + prior.precision,
        data.gradient + prior.gradient,
    )
