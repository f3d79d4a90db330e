"""Which frames the readers of all logs keep, and what to tell the user if they keep none."""

from collections.abc import Callable, Collection, Iterable, Sequence
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import NDArray

from packwatch.batches import EXTENDED, Bools
from packwatch.can.frames import LARGEST_ID, MOST_BUSES, Bytes, CanFilter, Ids, spelled_id
from packwatch.errors import ConfigError, PackwatchError
from packwatch.files.tally import ReadTally, counted

_MOST_SHOWN = 4


@dataclass
class FrameSelector:
    """The frames to keep, the buses' names and the tally."""

    tally: ReadTally
    wanted: Callable[[Ids], Bools] | None = None
    buses: dict[str, int] = field(default_factory=dict)

    def select(self, can_id: Ids) -> NDArray[np.intp]:
        """Count these data frames as read, and say which are worth their payloads."""
        self.tally.read += len(can_id)
        if self.wanted is None:
            return np.arange(len(can_id))
        return np.flatnonzero(self.wanted(can_id))

    def bus(self, name: str) -> int | None:
        """The bus's index; None past the limit, where a name can only be damage."""
        if name not in self.buses and len(self.buses) >= MOST_BUSES:
            return None
        return self.buses.setdefault(name, len(self.buses))

    def numbered_buses(self, numbers: Bytes) -> Bytes:
        """The indexes of buses that a binary format numbers."""
        index = np.zeros(MOST_BUSES, np.uint8)
        for number in np.flatnonzero(np.bincount(numbers)):
            index[number] = self.bus(str(number)) or 0
        return index.take(numbers)

    @property
    def bus_names(self) -> tuple[str, ...]:
        return tuple(self.buses) or ("",)


def unmapped_error(
    names: Sequence[str],
    seen_ids: Collection[int],
    filters: Iterable[CanFilter],
    tally: ReadTally,
    bus_names: Sequence[str],
) -> PackwatchError:
    """Why logs with these identifiers gave no mapped frame."""
    subject = f"{names[0]} has" if len(names) == 1 else f"the {len(names)} logs have"
    if not tally.read and tally.damaged:
        return PackwatchError(
            f"{subject} no data frames that can be read (the first damage is "
            f"{tally.first_damage}); use the log as its logger wrote it."
        )
    if not tally.read:
        cure = next((note for note in tally.notes if "Passed over" in note), "").rstrip(".")
        return PackwatchError(
            f"{subject} no data frames; record with the bus awake. {cure}".strip()
        )
    masks = {f["can_id"] | EXTENDED * f["extended"]: f["can_mask"] for f in filters}
    start = f"{subject} {counted(tally.read, 'frame')} but none of the mapped ones"
    if any((seen ^ one) & (masks[one] | EXTENDED) == 0 for seen in seen_ids for one in masks):
        buses = _listed([repr(name) for name in bus_names])
        return ConfigError(
            f"{start}, though their identifiers occur on bus {buses}; check each pack's bus "
            "and address."
        )
    _, wanted, nearest = min(
        (abs((seen & LARGEST_ID) - (one & LARGEST_ID)), one, seen)
        for seen in seen_ids
        for one in masks
    )
    return ConfigError(
        f"{start} ({_listed([spelled_id(one) for one in sorted(masks)])}), the nearest to "
        f"{spelled_id(wanted)} being {spelled_id(nearest)}; check that the DBC is this bus's, or "
        "let `packwatch init` match it to the log."
    )


def _listed(names: list[str]) -> str:
    more = len(names) - _MOST_SHOWN
    return ", ".join(names[:_MOST_SHOWN]) + (f" and {more} more" if more > 0 else "")
