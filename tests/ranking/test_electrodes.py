"""The electrode model's normal equations, against plain finite differences."""

import numpy as np
import pytest

from packwatch.ranking import parameters as par
from packwatch.ranking.cycles import Cycles
from packwatch.ranking.electrodes import ElectrodeModel, whitening

ROWS, CYCLES = 60, 3


def random_model(packs, rng):
    cycles = Cycles(
        time_s=600.0 * np.arange(ROWS),
        cycle=np.arange(ROWS) * CYCLES // ROWS,
        cell_v=rng.uniform(3.5, 4.1, ROWS),
        weight=np.ones(ROWS),
        counted_pu=rng.uniform(0, 0.7, (ROWS, packs)),
        moved_pu=rng.normal(0, 0.03, (ROWS, packs)),
        load_c=rng.normal(0, 0.3, (ROWS, packs, 3)),
        losses=rng.normal(0, 0.3, (ROWS, packs, len(par.LOSS_SD))),
        start_pu=rng.uniform(0, 0.1, CYCLES),
        start_sd_pu=np.full(CYCLES, 0.05),
        carried_pu=rng.normal(0, 0.01, (CYCLES, packs)),
        is_sloped=True,
        mean_capacity_pu=0.9,
    )
    return ElectrodeModel(cycles)


@pytest.mark.parametrize("packs", [2, 5])
def test_the_normal_equations_are_those_of_the_whole_jacobian(packs):
    rng = np.random.default_rng(packs)
    model, scale = random_model(packs, rng), whitening(packs, own_sd=0.001, common_sd=0.005)
    unknowns = model.prior_mean + rng.normal(0, 0.01, len(model.prior_mean))

    def whitened(at):
        return (model.voltages(at, slice(None)).residuals @ scale).ravel()

    nudges = 1e-6 * np.eye(len(unknowns))
    jacobian = np.array([whitened(unknowns - one) - whitened(unknowns + one) for one in nudges])
    jacobian /= 2e-6
    found = model.normal_equations(model.voltages(unknowns, slice(None)), scale)
    expected = jacobian @ jacobian.T, jacobian @ whitened(unknowns)
    for ours, theirs in zip(found, expected, strict=True):
        assert ours == pytest.approx(theirs, rel=1e-5, abs=1e-8 * np.abs(theirs).max())
