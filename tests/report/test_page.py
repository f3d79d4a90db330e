"""The reports, written by the real commands and shown by a real Chromium."""

import time

import numpy as np
import pytest
from selenium.webdriver.common.by import By

from packwatch.report.page import ReportData, ReportFile
from packwatch.sim.balancer import demo_run
from tests.support import fleet, packwatch
from tests.support.browser import chromium, show
from tests.support.configs import to_toml
from tests.support.packs import table_2_morning

HOSTILE = [
    "<script>console.error('ran')</script>",
    '"><img src=x onerror=console.error(1)>',
    "</svg>$\\frac{$",
    "{{ 7*7 }} &amp; 電池",
    "<b>_5</b>",
]
VEHICLE = "</title><h1>bus"
SECTIONS = [
    *["capacity", "health", "electrodes", "history", "differences", "pairs", "soh"],
    *["cells", "ocv", "balancing", "events", "quality"],
]


@pytest.fixture(scope="module")
def browser():
    with chromium() as browser:
        yield browser


@pytest.fixture(scope="module")
def replayed(tmp_path_factory):
    """A folder in which the paper's packs were replayed under hostile names."""
    folder = tmp_path_factory.mktemp("replayed")
    series = table_2_morning().series
    columns = {f"{c.quantity}{c.pack}": series[c] for c in series if c.quantity != "connected"}
    time_s = columns["current0"].time_s[::2]
    table = [time_s, *(np.interp(time_s, one.time_s, one.value) for one in columns.values())]
    header = ",".join(["time_s", *columns])
    np.savetxt(folder / "bus.csv", np.transpose(table), "%.3f", ",", header=header, comments="")
    settings = {
        "vehicle": VEHICLE,
        "battery": {"chemistry": "nmc", "pack_capacity_ah": 150, "cells_in_series": 180},
        "ranking": {"min_connected_hours": 2},
        "packs": [
            {"name": name} | {key: f"{key}{index}" for key in ("current", "voltage", "soh")}
            for index, name in enumerate(HOSTILE)
        ],
    }
    (folder / "bus.toml").write_text(to_toml(settings), encoding="utf-8")
    replay = ["replay", "bus.csv", "-c", "bus.toml", "--state", "state", "--report", "replay.html"]
    ended = packwatch(*replay, cwd=folder)
    assert ended.returncode == 0, ended.stderr
    (folder / "stdout").write_text(ended.stdout)
    return folder


def opened(browser, path, width=1200):
    """Show a page, and hold it to what every page promises."""
    assert show(browser, path, width) == [path.as_uri()]
    assert browser.get_log("browser") == []
    assert browser.find_elements(By.CSS_SELECTOR, "script, img, [onerror]") == []
    assert browser.execute_script("return document.documentElement.scrollWidth") <= width


def text_of(browser, selector):
    return [element.text for element in browser.find_elements(By.CSS_SELECTOR, selector)]


def plots_in(browser, section):
    return len(browser.find_elements(By.CSS_SELECTOR, f"#{section} figure > svg"))


@pytest.mark.parametrize("width", [360, 1200])
def test_hostile_names_are_shown_as_text(browser, replayed, width):
    opened(browser, replayed / "replay.html", width)
    assert browser.title.startswith(VEHICLE)
    assert sorted(text_of(browser, "#capacity td:first-child")) == sorted(HOSTILE)
    assert text_of(browser, "#history .legend li") == HOSTILE
    assert "<b>_5</b>" in text_of(browser, "#pairs svg text")


def test_the_verdict_comes_first_and_is_the_terminals(browser, replayed):
    opened(browser, replayed / "replay.html")
    assert text_of(browser, "h1") == [(replayed / "stdout").read_text().splitlines()[0]]
    sections = browser.find_elements(By.CSS_SELECTOR, "header ~ section")
    assert [section.get_attribute("id") for section in sections] == SECTIONS
    assert [plots_in(browser, name) for name in (SECTIONS[0], *SECTIONS[2:6])] == [1, 0, 2, 2, 1]
    assert "Read " in text_of(browser, "#quality")[0]


def test_a_section_without_data_names_the_signal_that_would_fill_it(browser, replayed):
    opened(browser, replayed / "replay.html")
    assert text_of(browser, "#cells code") == [
        "cell_voltages",
        "cell_voltage_min",
        "cell_voltage_max",
    ]
    assert text_of(browser, "#balancing code") == ["cell_voltages", "[balancing]"]
    assert text_of(browser, "#differences code") == ["voltage", "connected"]


def test_a_states_report_says_what_the_replays_did(browser, replayed):
    assert packwatch("report", "--state", "state", cwd=replayed).returncode == 0
    shown = []
    for name in ("replay.html", "report.html"):
        opened(browser, replayed / name)
        shown.append(text_of(browser, "header, section:not(#quality)"))
    assert shown[0] == shown[1]


def test_cells_balancing_and_events_are_drawn(browser, tmp_path):
    deviations = {"resistance_deviation_pct": [0, None, 50, -2], "offset_mv": [1, None, 0, 3]}
    cells = fleet.cells(1, HOSTILE[0], aged=[3], **deviations)
    event = fleet.event(2, pack=HOSTILE[1])
    ReportFile(tmp_path / "a.html").write_vehicle(ReportData([cells, event, *demo_run().messages]))
    opened(browser, tmp_path / "a.html")
    assert f"{HOSTILE[0]}: Cell 3 looks aged" in text_of(browser, "header")[0]
    assert (plots_in(browser, "cells"), plots_in(browser, "balancing")) == (1, 1)
    assert text_of(browser, "#events td")[1:] == [HOSTILE[1], event.detail]


def test_with_no_result_at_all_every_section_says_what_it_needs(browser, tmp_path):
    ReportFile(tmp_path / "a.html").write_vehicle(ReportData())
    opened(browser, tmp_path / "a.html")
    assert text_of(browser, "h1") == ["No verdict yet."]
    assert all(text_of(browser, f"#{section} code") for section in SECTIONS[:-2])


def test_a_fleets_page_lists_the_neediest_pack_first_and_the_quiet_vehicles(browser, tmp_path):
    now_s, db = time.time(), str(tmp_path / "fleet.sqlite")
    fleet.store(
        db,
        fleet.ranking(1, (96, 104), vehicle="a little", time=now_s),
        fleet.ranking(1, (110, 90), vehicle=HOSTILE[0], time=now_s),
        fleet.ranking(1, vehicle=HOSTILE[1], time=now_s - 5 * fleet.DAY_S),
        received_s=now_s,
    )
    assert packwatch("report", "--db", db, cwd=tmp_path).returncode == 0
    opened(browser, tmp_path / "report.html", width=360)
    assert text_of(browser, "h1") == ["2 packs need attention."]
    assert text_of(browser, "#attention td:first-child") == [HOSTILE[0], "a little"]
    assert text_of(browser, "#quiet td:first-child") == [HOSTILE[1]]

    assert packwatch("report", "--db", db, "--vehicle", HOSTILE[0], cwd=tmp_path).returncode == 0
    opened(browser, tmp_path / "report.html")
    assert text_of(browser, "h1")[0].startswith("P2 is the weakest pack, with 90.0 %")
