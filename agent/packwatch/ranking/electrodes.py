"""The electrode model: what parallel packs' common voltage says of their cathodes and anodes.

A cell's OCV is its cathode's potential less its anode's. Ageing leaves the shapes of both curves
as they are. It shrinks each electrode, and lost lithium slides the anode's curve along the
cathode's. With q the charge taken out since full, pack k's cell voltage is

    V = U_cathode(q / p_k) − U_anode((q − s_k) / n_k) − overpotential               (equation 1)

p is the cathode's size, n the anode's, and s the place of the step that graphite has near half
filling. The shapes are learnt with them, from all packs at once. A pack whose step comes early
hands its load to the others there, and that shows s long before the pack is empty.

Charge is in nominal capacities (_pu). Equation numbers are those of docs/methods/capacity.md.
"""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from packwatch.batches import Floats, Ints
from packwatch.ranking import parameters as par
from packwatch.ranking.cycles import OWN_LOSSES, Cycles

Unknowns = Mapping[str, Floats]


class Linearised(NamedTuple):
    """Residuals r = observed − modelled, and the model's derivatives by the unknowns."""

    residuals: Floats
    jacobian: Floats


class NormalEquations(NamedTuple):
    """JᵀJ and Jᵀr. The Gauss-Newton step is precision⁻¹ · gradient."""

    precision: Floats
    gradient: Floats


def spline_basis(x: Floats, knots: Floats) -> tuple[Floats, Floats]:
    """A curve whose slope runs straight from knot to knot: its basis, and its slope's. [..., knot]

    Each coefficient is the curve's slope at one knot, so priors are in volts per capacity.
    """
    spacing = knots[1] - knots[0]
    away = np.clip((x[..., None] - knots) / spacing, -1, 1)
    hats = 1 - np.abs(away)
    return spacing * (0.5 + away * (1 + hats) / 2), hats


def graphite_step(depth_pu: Floats, width_pu: Floats) -> tuple[Floats, Floats]:
    """The logistic step from 0 to 1, and its slope (equation 2)."""
    level = 0.5 + 0.5 * np.tanh(depth_pu / (2 * width_pu))
    return level, level * (1 - level) / width_pu


class ElectrodeModel:
    """Equation 1 and its priors, for one vehicle's cycles. The unknowns are one vector."""

    def __init__(self, cycles: Cycles) -> None:
        self.cycles = cycles
        deepest_pu, packs = float(cycles.charge_pu.max()), cycles.packs
        self.cathode_knots = (
            np.arange(-1, deepest_pu / par.CATHODE_KNOT_PU + 3) * par.CATHODE_KNOT_PU
        )
        self.anode_knots = np.arange(
            par.ANODE_AT_PU[0], max(deepest_pu, 0.2) + 0.05, par.ANODE_KNOT_PU
        )
        cathode = par.SLOPED_CATHODE if cycles.is_sloped else par.FLAT_CATHODE
        self._bend_sd = np.interp(self.cathode_knots[1:-1], par.CATHODE_AT_PU, cathode.bend_sd)
        # name: (prior mean, prior standard deviation)
        priors = {
            "full_v": ([np.max(cycles.cell_v)], [1.0]),
            "cathode_slopes": (
                np.full(len(self.cathode_knots), cathode.slope),
                np.interp(self.cathode_knots, par.CATHODE_AT_PU, cathode.slope_sd),
            ),
            "anode_slopes": (
                np.interp(self.anode_knots, par.ANODE_AT_PU, par.ANODE_SLOPE),
                np.interp(self.anode_knots, par.ANODE_AT_PU, par.ANODE_SLOPE_SD),
            ),
            "step_v": ([par.STEP_V], [par.STEP_SD_V]),
            "log_width": ([np.log(par.STEP_WIDTH_PU)], [par.LOG_WIDTH_SD]),
            "mean_step_pu": ([par.STEP_AT_PU], [par.STEP_AT_SD_PU]),
            "cathode_lead_h": (np.zeros(3), par.LEAD_SD_H),
            "anode_lead_h": (np.zeros(3), par.LEAD_SD_H),
            "losses": (np.zeros(len(par.LOSS_SD)), par.LOSS_SD),
            "own_losses": (np.zeros(packs * OWN_LOSSES), np.tile(par.OWN_LOSS_SD, packs)),
            "starts_pu": (np.repeat(cycles.start_pu, packs), np.repeat(cycles.start_sd_pu, packs)),
            # Each pack against the mean pack: Δs, p − 1 and n − 1. `_ageing` ties them together.
            "step_pu": (np.zeros(packs), np.ones(packs)),
            "cathode": (np.zeros(packs), np.ones(packs)),
            "anode": (np.zeros(packs), np.ones(packs)),
            "loss_ratios": (par.LOSS_RATIOS, par.LOSS_RATIO_SD),
        }
        ends = np.cumsum([len(mean) for mean, _ in priors.values()])
        self.place = {
            name: slice(end - len(mean), end)
            for (name, (mean, _)), end in zip(priors.items(), ends, strict=True)
        }
        self.prior_mean, self._prior_sd = (
            np.concatenate(part) for part in zip(*priors.values(), strict=True)
        )
        self._fixed_priors = matrix, _ = self._linear_priors()
        self._fixed_precision, self._columns = matrix.T @ matrix, self._columns_by_pack()

    def named(self, unknowns: NDArray[Any]) -> Unknowns:
        return {name: unknowns[place] for name, place in self.place.items()}

    def cathode_drop(self, u: Unknowns, cathode_pu: Floats) -> tuple[Floats, Floats]:
        """−U and −dU/dq of the mean pack's cathode, this far below full."""
        fall, hats = spline_basis(cathode_pu, self.cathode_knots)
        return fall @ u["cathode_slopes"], hats @ u["cathode_slopes"]

    def anode_potential(self, u: Unknowns, anode_pu: Floats) -> tuple[Floats, Floats]:
        """U and dU/dq of the mean pack's anode, this far past its step."""
        step, step_slope = graphite_step(anode_pu, np.exp(u["log_width"]))
        rise, hats = spline_basis(anode_pu, self.anode_knots)
        step_v, slopes = u["step_v"], u["anode_slopes"]
        return step_v * step + rise @ slopes, step_v * step_slope + hats @ slopes

    def differential_voltage(self, u: Unknowns, charge_pu: Floats) -> Floats:
        """Each pack's −dV/dq at rest. [point, pack]"""
        cathode_size, anode_size = 1 + u["cathode"], 1 + u["anode"]
        anode_pu = (charge_pu[:, None] - u["mean_step_pu"] - u["step_pu"]) / anode_size
        cathode = self.cathode_drop(u, charge_pu[:, None] / cathode_size)[1] / cathode_size
        return np.asarray(cathode + self.anode_potential(u, anode_pu)[1] / anode_size)

    def voltages(self, unknowns: Floats, rows: Ints | slice) -> Linearised:
        """Equation 1 at each [row, pack], with its derivatives by that pack's `_columns`.

        Diffusion lets a particle's surface run ahead of its bulk, so each electrode is read at
        q + lead · load (equation 3). A row's mean blurs the step by the charge that moved in it.
        """
        u, cycles = self.named(unknowns), self.cycles
        cycle, load_c, losses = cycles.cycle[rows], cycles.load_c[rows], cycles.losses[rows]
        charge_pu = u["starts_pu"].reshape(-1, cycles.packs)[cycle] + cycles.counted_pu[rows]
        cathode_size, anode_size = 1 + u["cathode"], 1 + u["anode"]
        cathode_pu = (charge_pu + load_c @ u["cathode_lead_h"]) / cathode_size
        past_step_pu = charge_pu + load_c @ u["anode_lead_h"] - u["mean_step_pu"] - u["step_pu"]
        anode_pu = past_step_pu / anode_size
        # A logistic of width w has the variance (π·w)² / 3, and an even sweep Δq has Δq² / 12.
        own_width_pu = np.exp(u["log_width"])
        width_pu = np.hypot(own_width_pu, cycles.moved_pu[rows] / (2 * np.pi))
        step, step_slope = graphite_step(anode_pu, width_pu)
        cathode, cathode_hats = spline_basis(cathode_pu, self.cathode_knots)
        anode, anode_hats = spline_basis(anode_pu, self.anode_knots)
        own = losses[..., :OWN_LOSSES]
        model_v = (
            u["full_v"]
            - cathode @ u["cathode_slopes"]
            - (u["step_v"] * step + anode @ u["anode_slopes"])
            - losses @ u["losses"]
            - (own * u["own_losses"].reshape(-1, OWN_LOSSES)).sum(axis=-1)
        )

        # Each electrode's part of dV/dq.
        by_cathode = -(cathode_hats @ u["cathode_slopes"]) / cathode_size
        by_anode = -(u["step_v"] * step_slope + anode_hats @ u["anode_slopes"]) / anode_size
        by_width = u["step_v"] * step_slope * anode_pu * (own_width_pu / width_pu) ** 2
        in_cycle = cycle[:, None, None] == np.arange(len(cycles.start_pu))
        derivatives = {
            "full_v": np.ones_like(step),
            "cathode_slopes": -cathode,
            "anode_slopes": -anode,
            "step_v": -step,
            "log_width": by_width,
            "mean_step_pu": -by_anode,
            "cathode_lead_h": by_cathode[..., None] * load_c,
            "anode_lead_h": by_anode[..., None] * load_c,
            "losses": -losses,
            "own_losses": -own,
            "starts_pu": (by_cathode + by_anode)[..., None] * in_cycle,
            "step_pu": -by_anode,
            "cathode": -by_cathode * cathode_pu,
            "anode": -by_anode * anode_pu,
        }
        jacobian = np.dstack([derivatives[name] for name in self.place if name in derivatives])
        return Linearised(cycles.cell_v[rows, None] - model_v, jacobian)

    def normal_equations(self, voltages: Linearised, scale: Floats) -> NormalEquations:
        """Of `voltages` whitened across the packs by `scale`, a matrix from `whitening`.

        With scale² = a · I + b · 11ᵀ and J_k pack k's Jacobian,

            precision = a · Σ J_kᵀ J_k + b · (Σ J_k)ᵀ (Σ J_k)

        A pack's voltage depends on no other pack's unknowns. Leaving those zeros out keeps the
        work from growing with the cube of the number of packs.
        """
        (residuals, jacobian), weights = voltages, scale @ scale
        size, shared = len(self.prior_mean), self.place["own_losses"].start
        by_pack = jacobian.transpose(1, 2, 0)  # [pack, column, row]
        summed = np.zeros((len(residuals), size))
        summed[:, :shared] = jacobian[..., :shared].sum(axis=1)
        summed[:, self._columns[:, shared:]] = jacobian[..., shared:]
        pairs = size * self._columns[:, :, None] + self._columns[:, None, :]
        squares = np.bincount(pairs.ravel(), (by_pack @ by_pack.mT).ravel(), size**2)
        gradients = by_pack @ (residuals @ weights).T[..., None]
        a, b = weights[0, 0] - weights[0, 1], weights[0, 1]
        return NormalEquations(
            a * squares.reshape(size, size) + b * (summed.T @ summed),
            np.bincount(self._columns.ravel(), gradients.ravel(), size).astype(float),
        )

    def capacity_matrix(self, unknowns: Floats) -> Floats:
        """The matrix [pack, unknown] that gives each pack's capacity over the mean's, less 1.

        Past the step, a cell empties as its anode does:  C_k = s_k + n_k · (C − s)   (equation 4)
        """
        packs, capacity_pu = self.cycles.packs, self.cycles.mean_capacity_pu
        past_step_pu = capacity_pu - self.named(unknowns)["mean_step_pu"]
        matrix = np.zeros((packs, len(unknowns)))
        matrix[:, self.place["step_pu"]] = np.eye(packs)
        matrix[:, self.place["anode"]] = np.eye(packs) * past_step_pu
        return matrix / capacity_pu

    def priors(self, unknowns: Floats) -> tuple[float, NormalEquations]:
        """What is expected before the data: its χ², and its part of the normal equations."""
        matrix, target = self._fixed_priors
        residuals, ageing = target - matrix @ unknowns, self._ageing(unknowns)
        cost = float(residuals @ residuals + ageing.residuals @ ageing.residuals)
        return cost, NormalEquations(
            self._fixed_precision + ageing.jacobian.T @ ageing.jacobian,
            residuals @ matrix + ageing.residuals @ ageing.jacobian,
        )

    def _columns_by_pack(self) -> Ints:
        """The unknowns [pack, column] of a pack's voltage: the shared, then its own."""
        at, packs = self.named(np.arange(len(self.prior_mean))), self.cycles.packs
        shared = np.tile(np.arange(self.place["own_losses"].start), (packs, 1))
        losses, starts = at["own_losses"].reshape(packs, -1), at["starts_pu"].reshape(-1, packs).T
        own = losses, starts, at["step_pu"], at["cathode"], at["anode"]
        return np.column_stack([shared, *own])

    def _ageing(self, unknowns: Floats) -> Linearised:
        """Packs of one vehicle age alike: each electrode loses a like share of what the pack does.

        p_k − 1 ≈ r_p · ΔC_k / C,    n_k − 1 ≈ r_n · ΔC_k / C                         (equation 5)
        """
        u, by_unknown = self.named(unknowns), self.capacity_matrix(unknowns)
        capacity = by_unknown @ unknowns
        residuals, jacobians = (
            [-capacity / par.CAPACITY_PRIOR_SD],
            [by_unknown / par.CAPACITY_PRIOR_SD],
        )
        for n, name in enumerate(("cathode", "anode")):
            ratio, sd = u["loss_ratios"][n], par.ELECTRODE_SCATTER_SD[n]
            jacobian = -ratio * by_unknown
            jacobian[:, self.place[name]] += np.eye(self.cycles.packs)
            jacobian[:, self.place["loss_ratios"].start + n] = -capacity
            residuals.append((ratio * capacity - u[name]) / sd)
            jacobians.append(jacobian / sd)
        return Linearised(np.concatenate(residuals), np.vstack(jacobians))

    def _linear_priors(self) -> tuple[Floats, Floats]:
        """Rows A and targets b, such that A · unknowns − b is standard normal."""
        cycles, identity = self.cycles, np.eye(len(self.prior_mean))
        own = {name: identity[place] for name, place in self.place.items()}
        # The curves bend gently, and the mean pack is the yardstick.
        zero = [
            np.diff(own["cathode_slopes"], 2, axis=0) / self._bend_sd[:, None],
            np.diff(own["anode_slopes"], axis=0) / par.ANODE_BEND_SD,
            *(
                1e4 * own[name].mean(axis=0, keepdims=True)
                for name in ("step_pu", "cathode", "anode")
            ),
        ]
        # An unbroken count carries each start to the next, but for the sensors' drift.
        counted = np.isfinite(cycles.carried_pu[1:, 0])
        changes = np.diff(own["starts_pu"].reshape(-1, cycles.packs, len(identity)), axis=0)
        scale = whitening(cycles.packs, par.OWN_DRIFT_SD_PU, par.COMMON_DRIFT_SD_PU)
        carried = (scale @ changes[counted]).reshape(-1, len(identity))
        matrix = np.vstack([identity / self._prior_sd[:, None], carried, *zero])
        target = np.r_[
            self.prior_mean / self._prior_sd, (cycles.carried_pu[1:][counted] @ scale).ravel()
        ]
        return matrix, np.pad(target, (0, len(matrix) - len(target)))


def whitening(packs: int, own_sd: float, common_sd: float) -> Floats:
    """Scales the packs' errors to size 1, where each has its own and all share another."""
    mean = np.full((packs, packs), 1 / packs)
    return np.asarray((np.eye(packs) - mean) / own_sd + mean / (common_sd * np.sqrt(packs)))
