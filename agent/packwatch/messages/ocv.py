"""A pack's OCV curve, and the health figures and rules that come with it."""

from typing import Literal

from packwatch.messages.base import Message, Part, Status
from packwatch.models import Field


class IcPeak(Part):
    """A peak of incremental capacity: a plateau of the curve."""

    cell_v: float = Field(description="The cell voltage at which the curve is flattest")
    ah_per_v: float = Field(description="The incremental capacity there")


class DvPeak(Part):
    """A peak of differential voltage: a step of the curve."""

    discharged_ah: float = Field(description="Where the curve steps between two plateaus")
    v_per_ah: float = Field(description="The differential voltage of a cell there")


class ChargeWindow(Part):
    """The charge between two fixed voltages, and its trend."""

    low_v: float = Field(description="The lower cell voltage")
    high_v: float = Field(description="The upper cell voltage")
    charge_ah: float = Field(description="The charge between the two")
    doubt_pct: float = Field(
        default=0, description="How far the curve's error in voltage may put that charge off"
    )
    pct_of_first: float | None = Field(
        default=None,
        description="The charge in percent of the pack's first curve's; left out while there is "
        "none, if either curve is too unsure, or if the fit gave a `reason`",
    )
    trend_doubt_pct: float | None = Field(
        default=None, description="How far `pct_of_first` may be off: the doubt of both curves"
    )
    days_since_first: float | None = Field(default=None, description="The age of that first curve")


class OverpotentialRules(Part):
    """The rules for resistance and hysteresis, one for each depth of discharge."""

    discharged_ah: list[float] = Field(description="Where each rule's fuzzy set peaks")
    discharge_mohm: list[float] = Field(description="A cell's settled resistance in discharge")
    charge_mohm: list[float] = Field(description="The same while charging")
    hysteresis_mv: list[float] = Field(description="How far the charge branch lies above the curve")
    temperature_c: float | None = Field(description="The temperature at which these hold")
    pct_per_k: float | None = Field(description="How resistance changes with each kelvin more")


class HeatRules(Part):
    """The thermal model of a cell, divided by its heat capacity."""

    discharged_ah: list[float] = Field(description="Where each rule's fuzzy set peaks")
    discharge_mk_per_s: list[float] = Field(
        description="Warming beyond the electrical losses in a discharge at 1C; negative cools"
    )
    charge_mk_per_s: list[float] = Field(description="The same while charging")
    loss_mk_per_j: float = Field(description="Warming by each joule lost in a cell")
    time_constant_s: float = Field(description="How fast the pack follows the ambient temperature")
    assumed_ambient_c: float | None = Field(
        description="Without an ambient signal, the constant that was fitted in its place"
    )
    error_k: float = Field(description="RMS distance of the model from the measured temperature")


class OcvMessage(Message):
    """A pack's open-circuit voltage curve: at most daily, and at the end of a replay."""

    kind: Literal["ocv"] = "ocv"
    pack: str = Field(description="The pack")
    status: Status = Field(description="`ok` or `insufficient_data`")
    reason: str | None = Field(
        default=None,
        description="Why there is no curve, why it is an earlier one, or what limits it",
    )
    data_age_s: int | None = Field(
        default=None, description="How long before `time` the curve's newest data were read"
    )
    discharged_ah: list[float] = Field(
        default=[], description="The curve's points: rising, 0 at the fullest state seen"
    )
    cell_ocv_v: list[float] = Field(
        default=[], description="The mean cell's OCV at each point, on the discharge branch"
    )
    ic_ah_per_v: list[float] = Field(
        default=[],
        description="Incremental capacity at each point; its reciprocal is differential voltage",
    )
    ic_peaks: list[IcPeak] = Field(
        default=[], description="Peaks of incremental capacity, the main one first"
    )
    dv_peaks: list[DvPeak] = Field(
        default=[], description="Peaks of differential voltage, the main one first"
    )
    window: ChargeWindow | None = Field(
        default=None, description="The charge between two fixed voltages: the absolute health"
    )
    resistance_mohm: float | None = Field(
        default=None, description="The whole pack's resistance after 10 s of discharge"
    )
    error_mv: float | None = Field(
        default=None, description="Mean distance of the model from the measured voltage, a cell"
    )
    overpotential: OverpotentialRules | None = Field(
        default=None, description="The learnt rules for the voltage under load"
    )
    heat: HeatRules | None = Field(
        default=None,
        description="The learnt thermal rules, where a temperature is mapped and moves",
    )
