"""Results and progress for people at a terminal."""

import sys
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager

from rich import box
from rich.console import Console
from rich.table import Table
from rich.text import Text

from packwatch.messages import (
    BalancingMessage,
    CapacityMessage,
    CellsMessage,
    Message,
    OcvMessage,
    RankingMessage,
)
from packwatch.report import capacity
from packwatch.report import findings as words
from packwatch.report.findings import Findings
from packwatch.text import printable

SHOWN_EVENTS = 10
UNWRAPPED = 100  # columns, where the output goes to a file or a pipe


def show(messages: Iterable[Message]) -> None:
    """Print the latest result of each kind, and the last events."""
    findings = Findings(messages)
    if findings.single_pack:
        say(capacity.headline(findings.single_pack), "bold")
    elif findings.ranking:
        show_ranking(findings.ranking)
    show_details(findings)


def show_ranking(ranking: RankingMessage, true_pct: Mapping[str, float] | None = None) -> None:
    say(words.verdict(ranking), "bold")
    if ranking.status == "ok":
        say("")
        print_table(*words.pack_table(ranking, true_pct or {}))
        say(f"Rank 1 has the least capacity. Based on {ranking.connected_hours:g} connected hours.")
    for caveat in words.caveats(ranking):
        say(caveat)


def show_details(findings: Findings, true_ah: Mapping[str, float] | None = None) -> None:
    """Health, cells, OCV curves, balancing and events, where there are any."""
    show_health(findings, true_ah or {})
    show_section(
        "Cells", ((m.pack, words.cells_sentence(m)) for m in findings.latest(CellsMessage))
    )
    show_section("OCV", ((m.pack, words.ocv_sentence(m)) for m in findings.latest(OcvMessage)))
    balancing = findings.latest(BalancingMessage)
    show_section("Balancing", ((m.pack, words.balancing_sentence(m)) for m in balancing))
    events = list(findings.events)[-SHOWN_EVENTS:]
    show_section(
        "Events" if len(events) == len(findings.events) else "Latest events",
        ((words.moment(e.time), ": ".join(filter(None, [e.pack, e.detail]))) for e in events),
    )


def show_health(findings: Findings, true_ah: Mapping[str, float]) -> None:
    capacities = findings.latest(CapacityMessage)
    header, rows = capacity.table(capacities, true_ah)
    if capacities and not findings.single_pack:
        say("")
        say("State of health", "bold")
    elif rows:
        say("")
    if rows:
        print_table(header, rows)
    for note in capacity.notes(capacities):
        say(note)


def show_section(title: str, lines: Iterable[tuple[str, str]]) -> None:
    grid = Table.grid(padding=(0, 2), pad_edge=True)
    for label, sentence in lines:
        grid.add_row(_plain(label), _plain(sentence))
    if grid.row_count:
        say("")
        say(title, "bold")
        _print_trimmed(grid)


def say(sentence: str, style: str = "") -> None:
    _console().print(_plain(sentence, style), soft_wrap=True)


def print_table(header: Iterable[str], rows: Iterable[Iterable[str]]) -> None:
    """A table with names in its first column, and figures in the others."""
    table = Table(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False)
    for index, title in enumerate(header):
        table.add_column(title, justify="right" if index else "left", overflow="fold")
    for row in rows:
        table.add_row(*map(_plain, row))
    _print_trimmed(table)


@contextmanager
def progress(description: str) -> Iterator[Callable[[float | None], None]]:
    """A bar on stderr, if that is a terminal. Call the result with the share done, or None."""
    if not sys.stderr.isatty():
        yield lambda _: None
        return
    from rich.progress import Progress

    with Progress(console=Console(stderr=True), transient=True, redirect_stdout=False) as bar:
        task = bar.add_task(description, total=None)
        yield lambda done: bar.update(task, total=None if done is None else 1, completed=done)


def _plain(text: str, style: str = "") -> Text:
    """Names are the user's text: neither markup nor a terminal's escape sequence."""
    return Text(printable(text), style)


def _print_trimmed(table: Table) -> None:
    console = _console()
    with console.capture() as capture:
        console.print(table)
    print(*map(str.rstrip, capture.get().splitlines()), sep="\n")


def _console() -> Console:
    return Console(width=None if sys.stdout.isatty() else UNWRAPPED, highlight=False)
