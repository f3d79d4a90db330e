"""What seems wrong with a mapping: each signal's statistics, held against what a battery can do.

Each finding names the signal, the cause and the cure.
"""

from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property

from packwatch.batches import Channel
from packwatch.battery.chemistry import PLAUSIBLE_C_RATE
from packwatch.can.decode import ContactorCodes
from packwatch.can.decode.binding import CELL_QUANTITIES
from packwatch.config import Config, Signal
from packwatch.setup import physics
from packwatch.setup.battery_lines import cells_by_voltages
from packwatch.setup.draft import toml_value
from packwatch.setup.encodings import RawCode, RawScale, find_cure
from packwatch.setup.signal_statistics import ChannelStatistics, SignalStatistics
from packwatch.units import DIMENSIONS

_LOAD_C_RATE = 0.05  # judgement: more than a sensor's offset, a precharge or packs evening out
_CAPACITY_FACTOR = 2.5  # judgement: no pack in service has lost 60 % of its capacity
_CELLS_MISFIT = 0.03  # judgement: more than the voltage sensors' errors together


def mapped_channels(config: Config) -> dict[Channel, list[Signal]]:
    channels = defaultdict(list)
    for index, pack in enumerate(config.packs):
        for quantity, _, signal in pack.signals():
            channels[Channel(index, quantity)].append(signal)
    return channels


@dataclass(frozen=True)
class MappingFindings:
    config: Config
    statistics: SignalStatistics
    codes: Mapping[int, ContactorCodes]  # by pack
    scales: Mapping[Channel, RawScale]

    def __iter__(self) -> Iterator[str]:
        """What seems wrong. Packs with the same finding share a sentence."""
        packs = defaultdict(list)
        for channel, signals in mapped_channels(self.config).items():
            for finding in self._about(channel, signals):
                packs[channel.quantity, finding].append(self.config.packs[channel.pack].name)
        for (quantity, finding), names in packs.items():
            yield f"{', '.join(names)}: `{quantity}` {finding}."

    def _about(self, channel: Channel, signals: list[Signal]) -> Iterator[str]:
        stats = self.statistics.channels.get(channel)
        if stats is None:
            yield "was never received; check its signal, and the keys that tell packs apart"
        elif not stats.valid:
            yield "was never valid; the sender has no such reading, or its values belong in `valid`"
        elif cure := find_cure(channel.quantity, stats, self.scales[channel]):
            # Until this is cured, the readings would mislead every other test.
            value = cure.value
            if cure.key == "invalid":
                value = [*map(self._as_raw(channel), signals[0].invalid), *value]
            yield f"{cure.cause}; set {cure.key} = {toml_value(value)}"
        elif channel.quantity == "current":
            yield from self._about_sign(channel.pack)
            yield from self._about_current_size(channel.pack, stats)
        elif channel.quantity == "connected":
            yield from self._about_contactor(channel.pack, stats)
        else:
            yield from self._about_range(channel, stats)
            if channel.quantity == "cell_voltage_min":
                yield from self._about_extremes(channel.pack, stats)
            if channel.quantity in CELL_QUANTITIES:
                yield from self._about_cells(len(signals), stats)

    def _as_raw(self, channel: Channel) -> Callable[[float], float]:
        return RawCode if self.scales[channel].bits else lambda code: code

    @property
    def _load_a(self) -> float:
        return _LOAD_C_RATE * self.config.battery.pack_capacity_ah

    def _about_sign(self, pack: int) -> Iterator[str]:
        other = "discharge" if self.config.packs[pack].current.positive == "charge" else "charge"
        cure = f'set positive = "{other}"'
        if (sign := self._signs[pack]) is not None:
            if not sign.is_right:
                cause = f"{sign.evidence} under what is read as discharge"
                yield f"has a reversed sign: {cause}; {cure}"
            return
        own, *others = (
            self.statistics.trace(Channel(index, "current"))
            for index in (pack, *(n for n in range(len(self.config.packs)) if n != pack))
            if index == pack or not self._is_reversed(index)
        )
        voltage = physics.any_voltage(self.statistics, pack)
        against = sum(physics.flows_with(own, one, self._load_a) is False for one in others)
        if against > len(others) / 2:
            yield f"runs against the other packs; if its sign is reversed, {cure}"
        elif physics.usual_load(own) > self._load_a and physics.is_unrelated(own, voltage):
            yield "does not move the pack's voltage; one of the two may be another device's"

    def _is_reversed(self, pack: int) -> bool:
        return (sign := self._signs[pack]) is not None and not sign.is_right

    @cached_property
    def _signs(self) -> list[physics.CurrentSign | None]:
        return [physics.find_sign(self.statistics, n) for n in range(len(self.config.packs))]

    def _about_current_size(self, pack: int, stats: ChannelStatistics) -> Iterator[str]:
        nominal_ah = self.config.battery.pack_capacity_ah
        capacity_ah = physics.find_capacity_ah(self.statistics, pack)
        largest_a = max(stats.lowest, stats.highest, key=abs)
        if capacity_ah and not 1 / _CAPACITY_FACTOR < capacity_ah / nominal_ah < _CAPACITY_FACTOR:
            yield (
                f"and the SOC make a pack of about {float(f'{capacity_ah:.2g}'):g} Ah, not "
                f"{nominal_ah:g}; correct pack_capacity_ah, or the `unit` of either"
            )
        elif abs(largest_a) > PLAUSIBLE_C_RATE * nominal_ah:
            yield (
                f"reaches {largest_a:g} A, over {PLAUSIBLE_C_RATE} C; correct its `unit` or "
                "pack_capacity_ah, or list the raw value under `invalid`"
            )

    def _about_contactor(self, pack: int, stats: ChannelStatistics) -> Iterator[str]:
        codes = self.codes.get(pack)
        seen = f" (seen: {_listed(codes.seen)})" if codes else ""
        if codes and (unseen := codes.closed - codes.seen):
            cure = "correct `closed`, unless the pack was not in use"
            yield f"never showed the closed code {_listed(unseen)}{seen}; {cure}"
        elif stats.highest == 0:
            yield "never showed a closed code; correct `closed`, unless the pack was not in use"
        open_a = physics.current_while_open_a(self.statistics, pack)
        if open_a > self._load_a:
            yield f"reads open while current flows; add that code to `closed`{seen}"

    def _about_range(self, channel: Channel, stats: ChannelStatistics) -> Iterator[str]:
        quantity, cells = channel.quantity, self.config.battery.cells_in_series
        bounds = physics.plausible_range(quantity, cells)
        if bounds is None:
            return
        (low, high), unit = bounds, DIMENSIONS[quantity]
        likely = physics.likely_unit(quantity, stats.kept, cells)
        if likely or not low <= stats.median <= high:
            cure = "check its signal and `unit`"
            cure = f'its unit may be "{likely}": set `unit`' if likely else cure
            if quantity == "voltage":
                cure = f"that does not fit {cells} cells: correct cells_in_series, or else {cure}"
            yield f"is about {float(f'{stats.median:.2g}'):g} {unit}; {cure}"
        elif stats.highest > high or (stats.lowest < low and quantity != "voltage"):
            wild = stats.highest if stats.highest > high else stats.lowest
            cure = "if that means 'not available', list it raw under `invalid`"
            yield f"reaches {wild:g} {unit}; {cure}"
        elif quantity == "voltage":
            ratio = cells_by_voltages(self.statistics, channel.pack) or cells
            if abs(ratio - cells) > max(0.6, _CELLS_MISFIT * cells):
                cure = "correct cells_in_series, or the signal"
                yield f"is {ratio:.1f} times a cell's voltage, not {cells} times; {cure}"

    def _about_extremes(self, pack: int, lowest: ChannelStatistics) -> Iterator[str]:
        highest = self.statistics.measured(Channel(pack, "cell_voltage_max"))
        if highest and highest.median < lowest.median < 1.5 * highest.median:
            yield "reads above `cell_voltage_max`; swap the two"

    def _about_cells(self, mapped: int, stats: ChannelStatistics) -> Iterator[str]:
        if mapped != (cells := self.config.battery.cells_in_series):
            yield f"maps {mapped} cells, but cells_in_series is {cells}; correct one of them"
        if silent := sorted(set(range(mapped)) - stats.cells):
            yield (
                f"has no reading of {len(silent)} of its {mapped} cells, the first being cell "
                f"{silent[0] + 1}; record for longer, or map only the cells that the pack has"
            )


def _listed(codes: set[float] | set[int]) -> str:
    shown = [f"{code:g}" for code in sorted(codes)]
    return ", ".join(shown[:8] + ["…"] * (len(shown) > 8))
