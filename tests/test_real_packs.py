"""Real packs and cells in parallel."""

import numpy as np
import pytest

from packwatch.batches import Channel, Readings, Series
from packwatch.recording import open_recording
from packwatch.sim.encode import encode
from packwatch.sim.record import candump
from packwatch.sim.reference_dbc import dbc_text
from packwatch.timing.align import Aligner
from tests.support import shared
from tests.support.capacity import Run, overlapping, recorded, week_by_week
from tests.support.configs import (
    SIX_PACKS,
    SIX_PACKS_2021,
    SIX_PACKS_2023,
    TWO_CELLS,
    TWO_CELLS_C_OVER_4,
)


def last_ranking(path, config):
    recording = open_recording([str(path)], config)
    aligner, run = Aligner(recording.config), Run.of(recording.config)
    for readings in recording.readings():
        run.feed(aligner.take(readings))
    return run.ranking()


@pytest.fixture(scope="module")
def from_table():
    return last_ranking(shared(SIX_PACKS_2023), SIX_PACKS.config())


def test_a_sensors_dead_band_gives_no_fuzzy_score_and_a_reason(from_table):
    assert from_table.status == "ok"
    assert {(pair.fuzzy, pair.p[1]) for pair in from_table.pairs} == {(0, 0.5)}
    assert "D2" in from_table.reason


def test_two_days_of_lfp_come_with_a_warning(from_table):
    assert "a record this short" in from_table.reason


def test_the_table_encoded_as_frames_ranks_as_the_table_does(from_table, tmp_path):
    table = np.genfromtxt(shared(SIX_PACKS_2023), delimiter=",", names=True)
    time_s = table["time_s"]
    series = {
        Channel(pack, quantity): Series(time_s, table[f"{column}_{pack + 1}"])
        for pack in range(6)
        for quantity, column in [("current", "current_a"), ("voltage", "voltage_v")]
    }
    (tmp_path / "six.log").write_bytes(candump(encode(Readings(time_s[-1], series))))
    (tmp_path / "six.dbc").write_text(dbc_text(packs=6, cells=0))
    packs = [
        {"name": f"P{n}", "current": f"Pack{n}.Current", "voltage": f"Pack{n}.Voltage"}
        for n in range(1, 7)
    ]
    config = SIX_PACKS.config(packs=packs, can={"dbc": [tmp_path / "six.dbc"]})
    from_frames = last_ranking(tmp_path / "six.log", config)
    assert from_frames.ranks == from_table.ranks
    for found, expected in zip(from_frames.pairs, from_table.pairs, strict=True):
        assert found.order == expected.order
        assert found.p == pytest.approx(expected.p, abs=0.02)
    for pack, expected in from_table.capacity.items():
        assert from_frames.capacity[pack].pct == pytest.approx(expected.pct, abs=0.2)


def test_two_real_cells_have_the_ratio_that_they_had_when_measured_alone():
    config = TWO_CELLS.config(ranking={"min_connected_hours": 6})
    smaller, larger = last_ranking(shared(TWO_CELLS_C_OVER_4), config).capacity.values()
    assert 100 * smaller.pct / larger.pct == pytest.approx(94.8, abs=1.5)
    assert smaller.low < 200 * 1.83 / (1.83 + 1.93) < smaller.high


def test_two_real_weeks_agree_with_each_other_and_raise_no_event():
    config, parts = recorded(SIX_PACKS, SIX_PACKS_2021, days=14)
    events, weeks = week_by_week(config, parts[: 2 * 7 * 4], "capacity")
    assert not events
    assert overlapping(weeks).shape == (1, 6)
    assert overlapping(weeks).all()
