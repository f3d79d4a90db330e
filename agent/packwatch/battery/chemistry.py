"""What is assumed of each chemistry until the configuration or the data say otherwise.

Limits and OCV tables are round figures for a family of cells, not any one maker's. What the OCV
fit expects was tuned on real cells for NCA and LFP and on simulations for NMC; for LTO it is
untested. The rest is judgement. Voltages are one cell's.
"""

from typing import NamedTuple

from packwatch.config import Chemistry

PLAUSIBLE_CELL_V = (1.0, 5.0)  # no lithium cell in use reads outside this
PLAUSIBLE_C_RATE = 30  # judgement: more is a glitch, or an unnamed code for "not available"
TYPICAL_OHM_AH = 0.1  # resistance times capacity, a round figure: a cell drops 0.1 V at 1 C
TABLE_SOC_PCT = (0, 5, 10, 20, 30, 40, 50, 60, 70, 80, 90, 95, 98, 100)


class ChemistryFacts(NamedTuple):
    ocv_v: tuple[float, ...]  # at TABLE_SOC_PCT; empty where no curve can be assumed
    is_sloped: bool  # no long plateau. If in doubt it is flat, which gives the wider intervals
    voltage_bin: float  # voltages this close, as a share, stand for about the same SOC
    # For balancing.
    balancing_limits_v: tuple[float, float]  # no cell is driven beyond these
    ocv_scatter_v: float  # how far hysteresis leaves equally full cells from their middle
    # What the OCV fit expects.
    health_window_v: tuple[float, float] | None  # two steep places that are often passed
    hysteresis_v: float  # from the discharge branch to the charge branch
    slow_share: float  # each of the two slowest overpotentials, over the ohmic drop
    saturation: float  # how far a slow overpotential may fall short of linear, over the same
    peak_width_v: float  # the smoothing of incremental capacity


# fmt: off
CHEMISTRIES: dict[Chemistry, ChemistryFacts] = {
    "nmc": ChemistryFacts(
        (3.00, 3.38, 3.46, 3.55, 3.61, 3.66, 3.72, 3.81, 3.90, 3.99, 4.09, 4.14, 4.175, 4.20),
        is_sloped=True, voltage_bin=0.015, balancing_limits_v=(2.8, 4.22), ocv_scatter_v=0.001,
        health_window_v=(3.75, 4.0), hysteresis_v=0.008,
        slow_share=0.2, saturation=0.1, peak_width_v=0.01,
    ),
    "nca": ChemistryFacts(
        (2.90, 3.25, 3.34, 3.46, 3.55, 3.61, 3.68, 3.78, 3.87, 3.96, 4.06, 4.11, 4.16, 4.20),
        is_sloped=True, voltage_bin=0.015, balancing_limits_v=(2.7, 4.22), ocv_scatter_v=0.001,
        health_window_v=(3.6, 4.0), hysteresis_v=0.008,
        slow_share=0.5, saturation=0.1, peak_width_v=0.01,
    ),
    "lfp": ChemistryFacts(
        (2.50, 3.05, 3.20, 3.24, 3.275, 3.29, 3.295, 3.30, 3.32, 3.335, 3.34, 3.345, 3.38, 3.55),
        is_sloped=False, voltage_bin=0.006, balancing_limits_v=(2.5, 3.65), ocv_scatter_v=0.010,
        health_window_v=(3.23, 3.4), hysteresis_v=0.03,
        slow_share=0.3, saturation=1.0, peak_width_v=0.003,
    ),
    "lto": ChemistryFacts(
        (1.80, 2.06, 2.11, 2.16, 2.20, 2.24, 2.28, 2.33, 2.39, 2.46, 2.55, 2.61, 2.66, 2.70),
        is_sloped=False, voltage_bin=0.01, balancing_limits_v=(1.7, 2.8), ocv_scatter_v=0.001,
        health_window_v=(2.25, 2.5), hysteresis_v=0.004,
        slow_share=0.2, saturation=0.3, peak_width_v=0.005,
    ),
    "other": ChemistryFacts(
        (),
        is_sloped=False, voltage_bin=0.015, balancing_limits_v=(1.7, 4.22), ocv_scatter_v=0.003,
        health_window_v=None, hysteresis_v=0.008,
        slow_share=0.2, saturation=0.1, peak_width_v=0.01,
    ),
}
# fmt: on
