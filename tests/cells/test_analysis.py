import json
from dataclasses import replace

import numpy as np
import pytest

from packwatch.batches import Samples
from packwatch.cells import CellsAnalysis
from packwatch.messages import wire
from packwatch.sim.cell_string import Spreads, aged
from packwatch.store import codec
from tests.support import packwatch
from tests.support.cells import START_S, Rig, config_for, feed, results, suspects
from tests.support.configs import to_toml

pytestmark = pytest.mark.filterwarnings("error")


@pytest.fixture(scope="module")
def log():
    return Rig(12, (aged(6),), hours=6).log()


def fed(log):
    analysis = CellsAnalysis(log.config)
    feed(analysis, log.samples())
    return analysis


def restored(analysis, config=None):
    later = CellsAnalysis(config or analysis.config)
    later.restore(codec.unpack(codec.pack(analysis.save())))
    return later


def test_it_runs_only_for_packs_with_cell_voltages(log):
    (pack,) = log.config.packs
    bare = pack.model_copy(update={"name": "bare", "cell_voltages": ()})
    assert not CellsAnalysis.applies_to(log.config.model_copy(update={"packs": (bare,)}))
    mixed = log.config.model_copy(update={"packs": (bare, pack)})
    assert [message.pack for message in CellsAnalysis(mixed).conclude(START_S)] == ["P1"]


@pytest.mark.parametrize(
    ("log", "missing"),
    [
        (Rig().log(np.full(7200, 0.3)), "the current has not changed"),
        (Rig().log(np.zeros(7200)), "the current has not changed"),
        (Rig().log(np.resize([0.5] * 40 + [0] * 40, 200)), "the current has not changed"),
        (Rig(2, hours=3).log(), "at least 3"),
        (Rig(1, hours=3).log(), "at least 3"),
        (Rig(hours=3, spreads=Spreads(noise_v=np.nan)).log(), "too few valid cell voltages"),
    ],
)
def test_too_little_evidence_says_what_is_missing(log, missing):
    result = log.result()
    assert (result.status, result.suspects, result.offset_mv) == ("insufficient_data", [], [])
    assert missing in result.reason


def test_results_do_not_depend_on_batches_restarts_or_being_concluded(log):
    analysis, samples = CellsAnalysis(log.config), log.samples()
    rng = np.random.default_rng(0)
    seconds = samples.time_s[0] + np.r_[rng.uniform(0, 18_000, 40), 5000:5200:0.5]
    for count, cut_s in enumerate(np.sort(seconds)):
        batch, samples = samples.split(cut_s)
        analysis.take(batch)
        if count % 40 == 0:
            analysis.conclude(cut_s)
            analysis = restored(analysis)
    analysis.take(samples)
    assert analysis.conclude(samples.until_s)[0] == log.result()


def test_a_saved_state_is_a_snapshot(log):
    early, late = log.samples().split(START_S + 3 * 3600 + 5)
    analysis = CellsAnalysis(log.config)
    feed(analysis, early)
    state = analysis.save()
    before = codec.pack(state)
    analysis.restore(state)
    feed(analysis, late)
    assert codec.pack(state) == before


def test_a_suspect_is_announced_once_even_across_a_restart(log):
    early, late = log.samples().split(START_S + 4 * 3600)
    analysis = CellsAnalysis(log.config)
    messages = feed(analysis, early)
    analysis = restored(analysis)
    messages += feed(analysis, late) + analysis.conclude(late.until_s)
    (event,) = [message for message in messages if message.kind == "event"]
    assert (event.event, event.pack) == ("cell_suspect", "P1")
    assert event.detail.startswith("Cell 7 looks aged: its resistance is 1")


def test_a_log_that_ends_before_a_full_hour_still_announces_its_suspect():
    load_c = np.repeat(np.random.default_rng(0).normal(0.3, 0.5, 100), 30)
    messages = Rig(faults=(aged(3),), sweep_s=1).log(load_c).run(hourly=True)
    assert [message.kind for message in messages] == ["cells", "event"]


def test_an_unchanged_verdict_is_repeated_a_few_times_a_day():
    messages = results(Rig(12, hours=48).log().run(hourly=True))
    hours = [(message.time - START_S) / 3600 for message in messages[:-1] if message.status == "ok"]
    assert 3 <= len(hours) <= 6
    assert np.diff(hours).min() >= 8


def test_a_cell_that_ages_later_is_found_as_old_evidence_rolls_out():
    rig = Rig(12, hours=24 * 8, sweep_s=23)
    log = rig.log()
    late = log.sent_s[:, 0] > START_S + 5 * 86400
    log.voltage_v[late] = rig.with_faults(log, aged(3)).voltage_v[late]
    assert suspects(log.result()) == [3]


def test_state_stops_growing():
    analysis, sizes = CellsAnalysis(config_for(12)), []
    samples = Rig(12, hours=24 * 16, sweep_s=23).log().samples()
    for days in (8, 16):
        part, samples = samples.split(START_S + days * 86400)
        feed(analysis, part, hourly=False)
        sizes.append(len(codec.pack(analysis.save())))
    assert sizes[1] < 1.15 * sizes[0]


def test_what_has_settled_is_not_saved_anew():
    early, late = Rig(48, hours=52, sweep_s=23).log().samples().split(START_S + 51 * 3600)
    analysis = CellsAnalysis(config_for(48))
    feed(analysis, early, hourly=False)
    before = set(map(codec.pack, analysis.save().values()))
    feed(analysis, late, hourly=False)
    after = set(map(codec.pack, analysis.save().values()))
    assert 0 < sum(map(len, after - before)) < 0.6 * sum(map(len, after))


def test_the_message_for_400_cells_is_small():
    result = Rig(400, (aged(6), aged(300)), hours=4).log().result()
    assert len(result.offset_mv) == len(result.resistance_deviation_pct) == 400
    assert len(wire.encode(result.model_copy(update={"bleed_ah": []}))) < 1400
    assert len(wire.encode(result)) < 3400
    assert any(result.bleed_ah)
    assert wire.decode(wire.encode(result)) == result.model_dump(mode="json")


@pytest.mark.parametrize("code_a", [3.4028235e38, 6553.5, -6553.5])
def test_a_code_for_no_current_counts_as_a_missing_reading(log, code_a):
    def result_with(current_a):
        samples, analysis = log.samples(), CellsAnalysis(log.config)
        of_pack, cells = samples["current"].copy(), samples.cell_voltages[0]
        at_cells = cells.current_a.copy()
        of_pack[0, 500::2000] = at_cells[500::2000] = current_a
        values = {**samples.values, "current": of_pack}
        cell_voltages = {0: replace(cells, current_a=at_cells)}
        feed(analysis, replace(samples, values=values, cell_voltages=cell_voltages))
        return analysis.conclude(samples.until_s)[0], codec.pack(analysis.save())

    result, state = result_with(code_a)
    assert (result, state) == result_with(np.nan)
    assert suspects(result) == suspects(log.result()) != []


def test_a_replaced_pack_starts_afresh(log):
    analysis = fed(log)
    analysis.forget_pack(0)
    assert analysis.conclude(START_S)[0].status == "insufficient_data"


def test_saved_evidence_follows_a_packs_name_and_is_dropped_if_its_cells_differ(log):
    analysis, two = fed(log), config_for(12, packs=2)
    swapped = restored(analysis, two.model_copy(update={"packs": two.packs[::-1]}))
    assert {each.pack: suspects(each) for each in swapped.conclude(0)} == {"P1": [6], "P2": []}
    assert restored(analysis, config_for(16)).conclude(0)[0].status == "insufficient_data"


def test_without_interim_results_there_are_the_same_events_and_the_same_verdict():
    log = Rig(12, (aged(6),), hours=30).log()
    analysis, samples = CellsAnalysis(log.config), log.samples()
    analysis.interim = False
    hourly = log.run(hourly=True)
    assert feed(analysis, samples) == [each for each in hourly if each.kind == "event"] != []
    assert analysis.conclude(samples.until_s) == hourly[-1:]


def test_a_silent_bus_publishes_nothing_new(log):
    analysis, end_s = fed(log), log.samples().until_s
    analysis.evaluate(end_s)
    nothing = np.zeros((1, 0))
    analysis.take(Samples(end_s + 1, *np.zeros((2, 0)), {"current": nothing, "connected": nothing}))
    assert analysis.evaluate(end_s + 86400) == []


def test_replaying_a_table_names_the_aged_cell(tmp_path):
    log = replace(Rig(12, (aged(6),), hours=4), sweep_s=5, sending=0).log()
    time_s = log.sent_s[:, 0]
    rows = np.column_stack([time_s, np.interp(time_s, log.time_s, log.current_a), log.voltage_v])
    names = [f"v{cell}" for cell in range(1, 13)]
    table, config = tmp_path / "string.csv", tmp_path / "string.toml"
    np.savetxt(table, rows, "%.3f", ",", header=",".join(["time_s", "i", *names]), comments="")
    battery = {"chemistry": "nmc", "pack_capacity_ah": 140, "cells_in_series": 12}
    packs = [{"name": "P1", "current": "i", "cell_voltages": names}]
    config.write_text(to_toml({"battery": battery, "packs": packs}))
    done = packwatch("replay", table, "-c", config, "--json")
    assert done.returncode == 0, done.stderr
    messages = [json.loads(line) for line in done.stdout.splitlines()]
    final = [message for message in messages if message["kind"] == "cells"][-1]
    assert [suspect["cell"] for suspect in final["suspects"]] == [7]
    assert [message.get("event") for message in messages].count("cell_suspect") == 1


def test_trips_of_twenty_minutes_that_end_in_a_power_cut_add_up_to_a_verdict():
    log = Rig(12, (aged(6),), hours=6).log()
    samples, state = log.samples(), {}
    for minute in range(2, 6 * 60, 2):
        if minute % 20 == 2:
            analysis = CellsAnalysis(log.config)
            analysis.restore(codec.unpack(codec.pack(state)))
        part, samples = samples.split(log.time_s[0] + 60 * minute)
        analysis.take(part)
        if minute % 20:  # the cut comes before a trip's last checkpoint
            state = analysis.checkpoint()
    (suspect,), (whole,) = analysis.conclude(samples.until_s)[0].suspects, log.result().suspects
    assert (suspect.cell, suspect.resistance_pct) == (7, pytest.approx(whole.resistance_pct, abs=3))


def test_the_unit_is_blamed_only_when_readings_came_and_none_was_plausible(log):
    analysis = CellsAnalysis(log.config)
    assert "have arrived yet" in analysis.conclude(START_S)[0].reason
    analysis.take(log.samples().split(log.sent_s[1, 0])[0])
    assert "only just begun" in analysis.conclude(START_S)[0].reason
