import subprocess
import sys

import pytest

from packwatch.messages import EventMessage, RankingMessage
from packwatch.report import terminal
from packwatch.report.findings import verdict
from tests.support import fleet


def ranking(ranks, **fields):
    return RankingMessage(time=0, status="ok", ranks=ranks, **fields)


@pytest.mark.parametrize(
    ("ranks", "sentence"),
    [
        ({"A": (2, 3), "B": (1, 1), "C": (2, 3)}, "B is the weakest pack."),
        ({"A": (1, 2), "B": (1, 2), "C": (3, 3)}, "The weakest pack is A or B:"),
        ({"A": (1, 2), "B": (1, 2)}, "No pack stands out"),
    ],
)
def test_the_verdict_claims_no_more_than_the_ranks_do(ranks, sentence):
    assert verdict(ranking(ranks)).startswith(sentence)


def test_only_the_latest_ranking_is_shown_with_its_interval(capsys):
    early = RankingMessage(time=0, status="insufficient_data", reason="Wait.")
    capacity = {"A": {"pct": 94.1, "low": 93.3, "high": 94.9}}
    terminal.show([early, ranking({"A": (1, 1), "B": (2, 2)}, capacity=capacity)])
    shown = capsys.readouterr().out
    assert "A is the weakest pack, with 94.1 % of the mean capacity (93.3 to 94.9)." in shown
    assert "Wait." not in shown


def test_packs_whose_notes_differ_only_in_a_figure_share_a_line(capsys):
    reasons = {"A": "It is 3 days old.", "B": "Check it.", "C": "It is 12.5 days old."}
    terminal.show(fleet.capacity(1, p, reason=r, advice="Wait 2 h.") for p, r in reasons.items())
    notes = capsys.readouterr().out.splitlines()[-3:]
    assert notes == ["A, C: It is 3 and 12.5 days old.", "B: Check it.", "Wait 2 h."]


def test_names_are_neither_markup_nor_escape_sequences(capsys):
    name = "[/bold]:smile:\x1b[2J"
    event = EventMessage(time=0, event="pack_replaced", pack=name, detail="New.")
    terminal.show([ranking({name: (1, 1), "B": (2, 2)}), event])
    shown = capsys.readouterr().out
    assert shown.count(r"[/bold]:smile:\x1b[2J") == 3
    assert "\x1b" not in shown


def test_the_terminal_and_the_findings_load_nothing_of_the_html_report():
    script = "import sys, packwatch.report.terminal; print(*sys.modules)"
    loaded = subprocess.check_output([sys.executable, "-c", script], text=True, timeout=120).split()
    of_reports = {name for name in loaded if name.startswith(("packwatch.report.", "jinja2"))}
    assert of_reports == {
        f"packwatch.report.{name}" for name in ("terminal", "findings", "capacity", "cell_findings")
    }
