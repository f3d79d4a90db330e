"""The HTML report: gathering a vehicle's messages, and writing one self-contained page.

Jinja and Matplotlib come with the `report` extra, so they are imported only to write the page.
"""

from collections import defaultdict, deque
from collections.abc import Iterable, Iterator, Mapping
from importlib.util import find_spec
from pathlib import Path
from statistics import fmean
from typing import Any

from packwatch.analysis import State
from packwatch.errors import ConfigError
from packwatch.messages import BalancingMessage, CapacityMessage, Message, RankingMessage
from packwatch.report import findings
from packwatch.report.findings import Findings
from packwatch.text import printable
from packwatch.version import VERSION

MOST_RANKINGS = 400  # more than a plot can show
MOST_CAPACITIES = 400  # for each pack; likewise
MOST_SETPOINTS = 200  # for each pack; likewise
_HTML_STARTS = (b"<!doctype html", b"<html")


class ReportData:
    """All that a vehicle's page is drawn from. Its size is bounded, however long the replay."""

    def __init__(self, messages: Iterable[Message] = ()) -> None:
        self.vehicle = ""
        self.until_s: float | None = None
        self.findings = Findings()
        self.setpoints: dict[str, deque[BalancingMessage]] = defaultdict(
            lambda: deque(maxlen=MOST_SETPOINTS)
        )
        self.state: State = {}  # D1 to D3 are in no message
        self.notes: list[str] = []  # on where the data came from, and its flaws
        self.true_ah: Mapping[str, float] = {}  # a simulated vehicle's capacities
        self._rankings: list[RankingMessage] = []
        self._rankings_seen, self._stride = 0, 1
        self._capacities: dict[str, dict[float, CapacityMessage]] = defaultdict(dict)
        for message in messages:
            self.add(message)

    def add(self, message: Message) -> None:
        self.vehicle = message.vehicle or self.vehicle
        self.until_s = max(message.time, self.until_s or message.time)
        self.findings.add(message)
        if isinstance(message, BalancingMessage):
            self.setpoints[message.pack].append(message)
        elif isinstance(message, RankingMessage):
            self._add_ranking(message)
        elif isinstance(message, CapacityMessage) and message.soh_pct:
            self._add_capacity(message)

    def watching(self, messages: Iterable[Message]) -> Iterator[Message]:
        """The same messages, each added as it passes."""
        for message in messages:
            self.add(message)
            yield message

    @property
    def true_pct(self) -> dict[str, float]:
        """The true capacities in percent of the mean pack's."""
        return {pack: 100 * ah / fmean(self.true_ah.values()) for pack, ah in self.true_ah.items()}

    @property
    def rankings(self) -> list[RankingMessage]:
        """Evenly thinned, in the order of time, the latest included."""
        latest = self.findings.latest(RankingMessage)
        by_time = {ranking.time: ranking for ranking in [*self._rankings, *latest]}
        return [by_time[time] for time in sorted(by_time)]

    @property
    def capacities(self) -> list[CapacityMessage]:
        """Those with a figure, in the order of time."""
        kept = (one for by_time in self._capacities.values() for one in by_time.values())
        return sorted(kept, key=lambda one: one.time)

    def _add_capacity(self, capacity: CapacityMessage) -> None:
        by_time = self._capacities[capacity.pack]
        if len(by_time) >= MOST_CAPACITIES:
            self._capacities[capacity.pack] = by_time = dict(sorted(by_time.items())[::2])
        by_time[capacity.time] = capacity

    def _add_ranking(self, ranking: RankingMessage) -> None:
        if self._rankings_seen % self._stride == 0:
            self._rankings.append(ranking)
        self._rankings_seen += 1
        if len(self._rankings) > MOST_RANKINGS:
            self._rankings, self._stride = self._rankings[::2], 2 * self._stride


class ReportFile:
    """Where a page goes. Make it first, so that an hour's replay does not end in a usage error."""

    interim = ("ranking", "capacity")  # of the others, a report shows only the last result

    def __init__(self, path: Path) -> None:
        self.path = path
        if not (find_spec("jinja2") and find_spec("matplotlib")):
            raise ConfigError(
                "a report needs the `report` extra; in packwatch's checkout, run"
                " pip install '.[report]'."
            )
        if path.is_dir():
            raise ConfigError(f"{path} is a folder; name a file, such as {path / 'report.html'}.")
        if not path.parent.is_dir():
            raise ConfigError(f"{path}: there is no folder {path.parent}; make it first.")
        if path.is_file() and not _may_be_replaced(path):  # as in `replay --report *.log`
            raise ConfigError(f"{path} exists and is no HTML page; name another file.")

    def write_vehicle(self, data: ReportData) -> None:
        from packwatch.report.vehicle import contents

        self.write("vehicle.html", contents(data))

    def write(self, template: str, contents: Mapping[str, Any]) -> None:
        self.path.write_text(_render(template, contents), encoding="utf-8", errors="replace")


def _may_be_replaced(path: Path) -> bool:
    with path.open("rb") as file:
        start = file.read(100).strip().lower()
    return not start or start.startswith(_HTML_STARTS)


def _render(template: str, contents: Mapping[str, Any]) -> str:
    """The templates escape all that they are given but our own plots."""
    from jinja2 import Environment, PackageLoader, StrictUndefined

    environment = Environment(
        loader=PackageLoader("packwatch.report"),
        autoescape=True,
        finalize=_shown,
        undefined=StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    return environment.get_template(template).render(contents, words=findings, version=VERSION)


def _shown(value: Any) -> Any:
    if value is None:
        return "–"
    is_markup = hasattr(value, "__html__")
    return printable(value) if isinstance(value, str) and not is_markup else value
