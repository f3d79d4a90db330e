"""A vehicle with one pack is told its health first, and nothing of a ranking."""

import re

import pytest

from packwatch.report import terminal
from packwatch.report.page import ReportData, ReportFile
from tests.support.single_pack import SinglePack, engine_for

PACK = SinglePack(dod=lambda _: 0.85)


def messages_of(batches):
    engine = engine_for(PACK.config(), analyses=("ranking", "capacity"))
    return [message for batch in batches for message in engine.take(batch)] + engine.conclude()


@pytest.fixture(scope="module")
def messages():
    return messages_of(PACK.days(3))


def test_the_terminal_opens_with_the_capacity(messages, capsys):
    terminal.show(messages)
    shown = capsys.readouterr().out
    soh = r"8[456] % of its nominal capacity \(\d+ to \d+ %\)"
    assert re.match(rf"Pack holds 1(1[789]|2[01]) Ah, {soh}", shown)
    assert not re.search("rank|verdict", shown, re.I)


def test_too_little_data_says_what_is_missing(capsys):
    terminal.show(messages_of([next(PACK.days(1)).split(next(PACK.days(1)).time_s[50])[0]]))
    shown = capsys.readouterr().out
    assert shown.startswith("Pack: no capacity yet.\nThe widest swing")
    assert "rank" not in shown


def test_the_page_opens_with_the_health_and_its_trend(messages, tmp_path):
    ReportFile(tmp_path / "page.html").write_vehicle(ReportData(messages))
    header, health, *_ = (tmp_path / "page.html").read_text("utf-8").split("<section")
    assert "<h1>Pack holds" in header
    assert health.startswith(' id="health"')
    assert "SOH, % of nominal" in health
    body = (tmp_path / "page.html").read_text("utf-8").partition("<header")[2]
    assert not re.search("rank|verdict", body, re.I)
