"""A pack's absolute capacity in plain words, for the terminal and the page."""

import re
from collections import defaultdict
from collections.abc import Iterable, Mapping

from packwatch.messages import CapacityMessage
from packwatch.messages.base import Estimate
from packwatch.report.findings import listed

BASES = {
    "full_cycle": "a full cycle",
    "voltage": "the voltage",
    "bms_soc": "the BMS's SOC",
}
_NUMBER = re.compile(r"(\d+(?:\.\d+)?)")


def headline(capacity: CapacityMessage) -> str:
    """One sentence: what a vehicle's only pack still holds."""
    if not (capacity.capacity_ah and capacity.soh_pct):
        return f"{capacity.pack}: no capacity yet."
    soh = capacity.soh_pct
    return (
        f"{capacity.pack} holds {_figure(capacity.capacity_ah.value)} Ah, {soh.value:.0f} % of its"
        f" nominal capacity ({soh.low:.0f} to {soh.high:.0f} %)."
    )


def table(
    capacities: Iterable[CapacityMessage], true_ah: Mapping[str, float]
) -> tuple[list[str], list[list[str]]]:
    """The header, and a row for each pack that has a figure. Only a simulation has `true_ah`."""
    rows = [
        [
            one.pack,
            f"{_figure(one.capacity_ah.value)} Ah",
            _interval(one.capacity_ah),
            *([f"{_figure(true_ah[one.pack])} Ah"] if true_ah else []),
            f"{one.soh_pct.value:.1f} %",
            f"{_figure(one.energy_kwh.value)} kWh" if one.energy_kwh else "–",
            BASES[one.basis],
        ]
        for one in capacities
        if one.capacity_ah and one.soh_pct and one.basis
    ]
    truth = ["Truth"] if true_ah else []
    return ["Pack", "Holds", "95 % interval", *truth, "SOH", "Energy", "Based on"], rows


def notes(capacities: list[CapacityMessage]) -> list[str]:
    """The reasons and then the advice. Those that differ only in their figures become one."""
    alike: dict[tuple[str, ...], dict[str, str]] = defaultdict(dict)
    for field in ("reason", "advice"):
        for one in capacities:
            if text := getattr(one, field):
                words = tuple(_NUMBER.split(text)[::2])
                alike[words][one.pack] = text
    return [_joined(by_pack, len(capacities)) for by_pack in alike.values()]


def _joined(text_by_pack: Mapping[str, str], packs: int) -> str:
    """Such as "P1, P2: It is 3 and 5 days old." Packs are named unless all say the same."""
    texts = list(text_by_pack.values())
    parts = zip(*map(_NUMBER.split, texts), strict=True)
    text = "".join(part[0] if len(set(part)) == 1 else listed(list(part)) for part in parts)
    return text if texts == [text] * packs else f"{', '.join(text_by_pack)}: {text}"


def _interval(estimate: Estimate) -> str:
    return f"{_figure(estimate.low)}–{_figure(estimate.high)}"


def _figure(value: float) -> str:
    """Three digits, and no exponent."""
    return f"{value:.0f}" if value >= 99.95 else f"{value:#.3g}"
