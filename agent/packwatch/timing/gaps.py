"""The gap test: a signal has a gap where its next reading is overdue.

    time-out = stale_after_s if configured, else 3.5 · period, within [shortest, 300 s]

The analyses see the verdict as NaN in a value, and as 0 in `Samples.span_s`.
"""

import numpy as np

from packwatch.batches import Bools, Floats, Ints

MISSED_PERIODS = 3.5  # two lost frames are bridged, with room for jitter
FIRST_TIMEOUT_S = 150  # until the rate is known, allow for one reading a minute
LONGEST_TIMEOUT_S = 300  # judgement: a load cannot be interpolated over more than five minutes
LEARNT_INTERVALS = 4  # intervals from which the period is learnt


class SignalGaps:
    """One signal's gaps, and its values at the instants between them.

    A reading's time-out depends only on earlier readings, so batches can be cut anywhere.
    """

    def __init__(self, time_s: Floats, shortest_s: float, fixed_s: float | None) -> None:
        self.time_s = time_s
        next_s = np.concatenate([time_s[1:], [np.inf]])
        rows = np.flatnonzero(next_s - time_s > (fixed_s or shortest_s))
        timeout_s = fixed_s or np.maximum(_learnt_timeout_s(time_s, rows), shortest_s)
        expiry_s = time_s[rows] + timeout_s
        late = next_s[rows] > expiry_s
        self._last_rows = rows[late]
        # The time before the first reading is a gap too.
        self._last_s = np.concatenate([[-np.inf], time_s[self._last_rows]])
        self._expiry_s = np.concatenate([[-np.inf], expiry_s[late]])
        self._resumed_s = np.concatenate([time_s[:1], next_s[self._last_rows]])

    @property
    def fresh_until_s(self) -> float:
        return float(self._expiry_s[-1])

    def interpolate(self, values: Floats, instants: Floats) -> Floats:
        """On the line between two readings; NaN within a gap. Instants must be in order."""
        if values[0] == values[-1] and (values == values[0]).all():  # a contactor, mostly
            line = np.full(len(instants), values[0])
        else:
            line = np.interp(instants, self.time_s, values)
        return self._blank(line, instants, self._last_s)

    def hold(self, values: Floats, instants: Floats) -> Floats:
        """The last reading; NaN once it is stale."""
        changes = np.concatenate([[0], np.flatnonzero(values[1:] != values[:-1]) + 1])
        ends = np.concatenate([instants.searchsorted(self.time_s[changes[1:]]), [len(instants)]])
        ends[1:] -= ends[:-1].copy()
        return self._blank(values[changes].repeat(ends), instants, self._expiry_s)

    def is_stale(self, instants: Floats) -> Bools:
        gap = self._expiry_s.searchsorted(instants) - 1
        return instants < self._resumed_s[gap]

    def covers(self, start_s: float, end_s: float) -> bool:
        """Whether the signal is fresh all the way from one time to the other."""
        return not np.any((self._expiry_s < end_s) & (self._resumed_s > start_s))

    def deadlines_s(self) -> Floats:
        """For each reading, when it went stale; infinite if the next one came in time."""
        deadlines_s = np.full(len(self.time_s), np.inf)
        deadlines_s[self._last_rows] = self._expiry_s[1:]
        return deadlines_s

    def _blank(self, values: Floats, instants: Floats, after_s: Floats) -> Floats:
        if self._resumed_s[0] <= instants[0] and instants[-1] <= after_s[1]:
            return values  # all lie before the first gap
        starts = instants.searchsorted(after_s, side="right")
        ends = instants.searchsorted(self._resumed_s)
        for gap in np.flatnonzero(starts < ends):
            values[starts[gap] : ends[gap]] = np.nan
        return values


def _learnt_timeout_s(time_s: Floats, rows: Ints) -> Floats:
    """The period is the second longest of the last intervals, for the longest may be a sleep."""
    ends = rows[:, None] - np.arange(LEARNT_INTERVALS)
    measured_s = time_s.take(ends, mode="clip") - time_s.take(ends - 1, mode="clip")
    timeouts_s = np.where(ends > 0, MISSED_PERIODS * measured_s, FIRST_TIMEOUT_S)
    timeouts_s.sort(axis=1)
    return np.minimum(timeouts_s[:, -2], LONGEST_TIMEOUT_S)
