"""The capacity estimate's constants. Each group says where its values come from.

Charge is in nominal capacities, current in C, resistance in Ω·Ah (volts per C), and voltage is one
cell's. SD is a standard deviation. "Tuned" means set by trial on the data that
docs/measurements/health.md does not mark as held out.
"""

from packwatch.batches import DAY_S, HOUR_S

YEAR_S = 365.25 * DAY_S
Z_95 = 1.96  # SDs to each side of a 95 % interval

# What is kept: judgement, within the gateway's memory and flash.
ROW_S = 120
BLOCK_S = 1800  # rows are saved in blocks this long, which never change once they are over
ROW_ENDING_GAP_S = 60
MAX_ROWS = 4000  # about a week of a bus
MAX_MEASUREMENTS = 36  # of the voltage and full cycles; the BMS's history has as many
MAX_AGE_S = 3 * YEAR_S

# Plausible readings: judgement. No lithium cell in use lies outside these.
LINK_SAG_V = 0.4  # no cell relaxes by this much, not even LFP after a charge
TEMPERATURE_RANGE_C = (-45, 80)

# The coulomb count: judgement, checked on the field cars and our simulator.
IDLE_C_RATE = 0.02  # more than any sensor's offset
OFFSET_SD_C_RATE = 0.002
ZEROED_OFFSET_SD_C_RATE = 0.0005  # once the sensor was read with the contactor open
UNSEEN_STEP_SHARE = 1 / 6  # of (ΔI·Δt)²: between a random walk's 1/12 and white noise's 1/2
MAX_DRIVEN_GAP_S = 600  # across a longer gap, the current around it says nothing
DRIVEN_GAP_SD = 0.6  # of the current around it
SLEEP_DRAIN_SD_C_RATE = 0.0001  # self-discharge and electronics: 7 % a month
SOC_RESOLUTION = 0.012  # a smaller step across a gap is rounding
RELAXATION_V = 0.04  # a sleeping cell's IR-free voltage moves no further than this
BREAKING_GAP_SD = 0.02  # the count starts anew after a gap that leaves it this unsure

# Cycles: judgement.
MIN_DEPTH = 0.08  # a smaller swing is not measured
RETURN_SHARE = 0.85  # a charge that puts back this much of the depth ends the cycle ...
MIN_CYCLE_THROUGHPUT, MIN_CYCLE_S = 0.7, 12 * HOUR_S  # ... once either of these is reached
MAX_CYCLE_THROUGHPUT, MAX_CYCLE_S = 5, 7 * DAY_S
LEFT_TOP = 0.005  # the next discharge has begun when this much is out

# The voltage under load: tuned.
REFERENCE_C = 25
RESISTANCE_PER_K = 0.025  # falls by this share with each kelvin, as in the OCV soft sensor
ROW_RESISTANCE, RESISTANCE_SD = 1.2, 0.4  # within a row, over that from reading to reading
MIN_STEP_C_RATE, MIN_STEPPED_ROWS, MIN_OHM_AH = 0.05, 5, 0.005  # for a resistance to show
REVERSED_SHARE = 0.8  # of those rows: if so many show a negative one, the sign is wrong
RC_ELEMENTS = ((200, 0.15, 0.25), (1200, 0.1, 0.25))  # τ in s; mean and SD over the resistance
CHARGE_RESISTANCE_SD = 0.3  # what charging may add, over the resistance
RESISTANCE_VARIATION_SD, RESISTANCE_VARIATION_SOC = 0.2, 0.2  # with SOC: how much, over what range
EMPTY_RESISTANCE, EMPTY_RESISTANCE_SD = 1.0, 2.0  # what it gains towards empty ...
EMPTY_SOC = 0.08  # ... falling off over this SOC
SLOW_SD_OHM_AH, SLOW_TAU_S, SLOW_SOC = 0.15, 1200, 0.06  # diffusion that shifts one electrode alone
DIFFUSION_TAU_S = 600
DIFFUSION_LAG_H, DIFFUSION_LAG_SD_H = 0.04, 0.04  # the surface runs this far ahead of the mean
HYSTERESIS_RATE = 15  # per capacity moved, as in the OCV soft sensor
HYSTERESIS_SHARE, HYSTERESIS_SD = (0.7, 1.5), 0.7  # of the chemistry's: with a table, and without
NOISE_V, LOAD_NOISE, SOC_NOISE = 0.002, 0.06, 0.002  # the second is a share of the overpotential

# How far a cell's curve may lie from its table, smoothly: tuned.
TABLE_SD_V, TABLE_SD_SOC = 0.004, 0.004
COARSE_TABLE_PCT = 26  # with points further apart, a table is no better than a typical curve
TABLE_SPACING_SD = 0.06  # of the SOC between two of its points
TYPICAL_SD_V = 0.012
TYPICAL_SD_SOC = ((0, 0.1, 0.3, 0.6, 0.9, 1), (0.02, 0.045, 0.1, 0.1, 0.04, 0.01))  # by SOC
TYPICAL_ERROR_SOC = 0.5
TYPICAL_SD_SHARE, TYPICAL_REACH_V = 0.12, 0.5  # of the voltage below full, up to this much
CURVE_ERROR_SOC = 0.25  # the range over which such an error stays alike
FINE_ERROR_SHARE, FINE_ERROR_SOC = 0.5, 0.06  # and a smaller, shorter one
VOLTAGE_SENSOR_SD_V = 0.004  # 0.1 % of a pack's reading

# Ageing, as logarithms of shares of the new cell: judgement, wide enough for 70 to 105 % SOH.
LITHIUM_LOSS, LITHIUM_LOSS_SD = 0.08, 0.11
# The anode's and the cathode's loss over the lithium's, with the odds: most cells mainly lose
# lithium, and some shrink evenly, as when one of several parallel cells drops out.
WAYS_OF_AGEING = (((0.45, 0.35), 1.0), ((1.0, 1.0), 0.5))
ELECTRODE_SD = 0.035  # of each electrode's size, given the lithium
NOMINAL_SD = 0.04  # of the new cell's capacity about the nominal
GUESSED_NOMINAL_SD = 0.5  # the same, if the nominal is a mere guess
GUESSED_NOMINAL_ODDS = (0.03, 0.001)  # of that: with a table, and with a typical curve to blame

LFP_PLATEAU_V = (3.15, 3.4)  # a table within this from 30 to 80 % SOC is an LFP cell's

# Dividing a table between the electrodes: judgement, from the shape of graphite's curve.
STEP_SOC_RANGE, STEP_RANGE_V, STEP_WIDTHS_SOC = (0.5, 0.8), (0.012, 0.042), (0.02, 0.03, 0.045)
SMEARED_STEP = (0.63, 0.035, 0.12)  # its SOC, height and width where a table shows none
RAMP_V, RAMP_SOC_SHARE, RAMP_WIDTH_SOC = 0.075, 0.4, 0.09  # the second is of the step's SOC
ANODE_KNEE_SOC = 0.18  # below this, a steepening is the anode's
MAX_CATHODE_SLOPE_V = 0.9  # there, per capacity
ANODE_FLAT_SOC = 0.88  # above this, an LFP cell's slope is its cathode's
DIVISION_SD_V = ((0.3, 0.5, 0.8, 0.9), (0.02, 0.008, 0.008, 0.002))  # its error, by SOC
DIVISION_SOC, LFP_DIVISION_SHARE = 0.1, 0.1  # the range over which that stays alike; LFP's share
CATHODE_RESERVE = 0.08  # the room for lithium that a new cell's cathode has left when empty

# The fit: tuned.
MAX_POINTS = 90
POINT_CHARGE, POINT_V, POINT_S = 0.02, 0.04, HOUR_S  # each of these is worth one point
SPIKE_V, SPIKE_SDS = 0.015, 3  # a row this far from its neighbours' median is left out
ITERATIONS = 10
STRAIGHT_SLOPE_V = 1.5  # per capacity: the steepest on `Electrodes.straightened`
ON_CURVE_SOC = (-0.02, 1.3)  # where a cycle's median voltage must lie
MAX_MISFIT = 12  # χ² a point; beyond it the curve is not this cell's
# What the model cannot know of itself, relative: no fit is surer.
TABLE_MIN_SD, TYPICAL_MIN_SD = 0.004, (0.05, 0.075)  # the latter sloped, and LFP
LARGEST_NEW, OVERSIZE_SD = 1.1, 0.4  # and this much of what it finds beyond any new pack
UNUSED_SD = 0.04  # and this much of the share of the capacity that the cycle did not use

# Strings out of balance: judgement.
CELL_SPREAD_V = 0.006  # of the readings of equally full cells
PLATEAU_SLOPE_V = 0.25  # per capacity
FULL_SHARE, DEEP_SHARE = 0.3, 0.7  # of a cycle's depth: rests above and below these count
CUT_OFF_SD, MAX_CUT_OFF = 0.5, 0.3  # the first is relative

# Full cycles: tuned on the Leaf module and the Panasonic cell's 1C discharges.
AT_LIMIT_V = 0.05  # a reading this close has reached the lower limit
EMPTY_AT_REST_SOC = 0.06  # and so has a resting cell below this
NEAR_FULL_V = 0.08  # an IR-free voltage this close has reached the upper
LFP_NEAR_FULL_V = 3.4  # above its plateau, an LFP cell is full whatever the limit
# Of the way from that limit to the mean voltage: the row before an empty cell lies within the first
# share, and the last of the charge within the second.
KNEE_SHARES = (0.45, 0.7)
AT_TOP_SHARE, AT_BOTTOM_SHARE, LAST_SHARE = 0.15, 0.03, 0.05  # of the cycle's depth, from its ends
MAX_REMAINDER = 0.17  # of the capacity, that may be inferred beyond what was counted
REMAINDER_SD = 0.4  # relative
TYPICAL_KNEE_SD = 0.04  # how far a cell's knee may lie from a typical curve's
STEADY_SHARE = 0.3  # a load whose steps are below this share of it is a constant current
MIN_FULL_CYCLE_SD, SURE_FULL_CYCLE_SD = 0.005, 0.015
USUAL_LIMITS_V = (3.0, 4.2)  # assumed for an unnamed chemistry that charges to about 4.2 V

# The BMS's SOC: judgement, checked on the field cars and the six real LFP packs.
SOC_RANGE = (0.015, 0.985)  # at its ends a BMS waits for the voltage
SOC_JUMP = 0.025  # a step this far from the count is a correction
MIN_SOC_SWING = 0.08
SOC_END_SD = 0.005  # of a swing between two readings in whole percent
SOC_SCATTER = 0.015  # relative, from one swing to the next
BMS_SD = 0.02  # relative, of a BMS that has learnt the capacity
NOMINAL_ECHO_SD = 0.02  # one this close to the nominal capacity is taken to echo it
UNCHECKED_BMS_RANGE = (0.72, 1.12)  # where the capacity may lie if nothing checks the BMS
# Between each two bounds, the BMS goes from counting in full to not at all, or the reverse.
LEARNT_CONTRADICTION_SDS, ECHO_CONTRADICTION_SDS = (1.8, 3.0), (1.5, 2.5)  # from the voltage
SURE_VOLTAGE_SD = (0.04, 0.07)  # an echo counts only beside a voltage estimate this unsure
SURER_THAN_ANY_BMS_SD = (0.015, 0.025)

# Joining cycles: judgement. Capacities are logarithms, so these are relative.
FADE_PER_YEAR, FADE_SD_PER_YEAR = 0.02, 0.05
WALK_SDS = (0.02, 0.08, 0.4)  # in a year's root: steady ageing, a knee, a failure
WALK_ODDS = (1, 0.05, 0.001)
SCATTER_FACTORS, SCATTER_ODDS = (1, 2), (1, 0.3)  # a poor logger scatters more than it shows
BIAS_CORRELATION_S = 5 * YEAR_S  # a method's error changes as the cell ages
SCATTER_SHARE = 0.3  # of a cycle's error that the next does not repeat
OTHER_CURVE_SD = 0.1  # of a measurement against a table or limits that were changed since
OUTLIER_SDS = 2.5
MAX_REPORTED_SD = 0.2  # beyond this there is no figure
WIDE_SD = 0.025  # beyond this there is advice
MEAN_VOLTAGE_SD = 0.01  # relative, for the energy
SUSPECT_SOH = 1.2  # beyond this, the configuration is questioned
STALE_S = 30 * DAY_S  # older evidence is mentioned
