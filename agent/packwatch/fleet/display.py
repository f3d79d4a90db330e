"""Showing messages as they come: JSON lines for programs, a live table for people."""

import logging
import sys
import threading
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from itertools import islice

from rich import box
from rich.console import Console, Group
from rich.live import Live
from rich.table import Table
from rich.text import Text

from packwatch.fleet.arrivals import LAST_WILL, Arrival, ArrivalCounts
from packwatch.messages import HealthMessage, RankingMessage
from packwatch.report.findings import moment
from packwatch.text import printable

_OTHER_LINES = 5  # the header, the counts and the prompt
_SHOWN_TO_A_PIPE = 1000  # vehicles


def print_json_lines(arrivals: Sequence[Arrival]) -> None:
    sys.stdout.buffer.write("".join(f"{arrival.row.body}\n" for arrival in arrivals).encode())
    sys.stdout.buffer.flush()


@dataclass(slots=True)
class _LatestText:
    """Text from the latest message of one kind."""

    text: str = ""
    stream: str | None = None
    seq: int = 0
    as_of_s: float = 0

    def offer(self, arrival: Arrival, text: str) -> None:
        _, stream, seq = arrival.identity
        if seq > self.seq if stream == self.stream else arrival.row.as_of_s >= self.as_of_s:
            self.text, self.stream, self.seq, self.as_of_s = text, stream, seq, arrival.row.as_of_s


class _VehicleRow:
    def __init__(self) -> None:
        self._count = 0
        self._heard_s = 0.0
        self._health, self._ranking = _LatestText(), _LatestText()

    def take(self, arrival: Arrival) -> None:
        self._count += 1
        if arrival.row.kind == LAST_WILL:
            self._health.text = "connection lost"
            return
        message = arrival.row.message() if arrival.row.kind in ("health", "ranking") else None
        self._heard_s = max(self._heard_s, arrival.row.as_of_s)
        if isinstance(message, HealthMessage):
            state = "online" if message.online else "stopped"
            self._health.offer(arrival, ", ".join([state, *message.faults]))
        elif isinstance(message, RankingMessage) and (
            message.status == "ok" or not self._ranking.text  # the last verdict stands
        ):
            self._ranking.offer(arrival, _weakest(message))

    def texts(self) -> list[str]:
        heard = moment(self._heard_s) if self._heard_s else ""
        return [heard, self._health.text, self._ranking.text, str(self._count)]


class FleetTable:
    """A row a vehicle, as many as fit, the last heard on top. Rich draws it in its own thread."""

    def __init__(self, counts: ArrivalCounts) -> None:
        self._counts = counts
        self._rows: dict[str, _VehicleRow] = {}
        self._lock = threading.Lock()
        self._console = Console(highlight=False)

    def take(self, arrivals: Sequence[Arrival]) -> None:
        with self._lock:
            for arrival in arrivals:
                vehicle = arrival.row.vehicle
                self._rows[vehicle] = row = self._rows.pop(vehicle, None) or _VehicleRow()
                row.take(arrival)

    @contextmanager
    def shown(self) -> Iterator[None]:
        """The log scrolls past above the table."""
        handlers = [one for one in logging.root.handlers if isinstance(one, logging.StreamHandler)]
        redirect = sys.stderr.isatty()
        live = Live(console=self._console, get_renderable=self._drawn, redirect_stderr=redirect)
        try:
            with live:
                for handler in handlers:
                    handler.setStream(sys.stderr)
                yield
        finally:
            for handler in handlers:
                handler.setStream(sys.stderr)
            if not self._console.is_terminal:  # where Rich leaves the last line open
                self._console.line()

    def _drawn(self) -> Group:
        table = Table(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False)
        for title in ("Vehicle", "Last heard", "State", "Weakest pack", "Count"):
            table.add_column(title, justify="right" if title == "Count" else "left")
        console = self._console
        room = max(1, console.height - _OTHER_LINES) if console.is_terminal else _SHOWN_TO_A_PIPE
        with self._lock:
            for name in islice(reversed(self._rows), room):
                texts = map(printable, [name, *self._rows[name].texts()])
                table.add_row(*(Text(text, no_wrap=True, overflow="ellipsis") for text in texts))
            counts = Text(f"Vehicles: {len(self._rows)}. {self._counts}")
        return Group(table, counts) if table.row_count else Group(counts)


def _weakest(ranking: RankingMessage) -> str:
    candidates = [pack for pack, (lowest, _) in ranking.ranks.items() if lowest == 1]
    if ranking.status != "ok" or not candidates:
        return "too little data"
    if len(candidates) == len(ranking.ranks) > 1:
        return "none stands out"
    if len(candidates) == 1 and (capacity := ranking.capacity.get(candidates[0])):
        return f"{candidates[0]}, {capacity.pct:.1f} %"
    return " or ".join(candidates)
