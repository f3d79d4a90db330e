"""New packs, faulty sensors and a BMS that disagrees."""

import numpy as np
import pytest

from tests.support.capacity import intervals, ranking_engine, with_values
from tests.support.toy_packs import (
    DAY_S,
    Toy,
    driven,
    during,
    outcome,
    overwritten,
    told,
    toy_config,
)

TOY = Toy()


@pytest.fixture(scope="module")
def days():
    return driven(*[TOY] * 4)


def constant(samples, values):
    return np.zeros_like(samples["current"]) + np.array(values)[:, None]


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"capacity": 1.05}, "capacity rose by 5 %"),
        ({"capacity": 0.95}, "capacity fell by 5 %"),
        ({"resistance": 1.1}, "resistance rose by 10 %"),
    ],
)
def test_a_swap_is_announced_once_and_the_new_pack_is_measured_afresh(change, words):
    new = TOY.changed(1, **change)
    ranking, events = outcome(driven(TOY, TOY, new, new, new))
    assert told(events) == [("pack_replaced", "B")]
    assert 2 * DAY_S < events[0].time <= 4 * DAY_S
    assert words in events[0].detail
    assert intervals(ranking)[0] == pytest.approx(new.pct, abs=0.3)
    assert ranking.connected_hours > 79  # the others keep all five days


def test_a_pack_that_turns_colder_than_the_others_is_no_new_pack():
    samples = driven(TOY, TOY.changed(1, resistance=1.12))
    warm = with_values(samples, temperature=constant(samples, [20] * 4))
    assert told(outcome(warm)[1]) == [("pack_replaced", "B")]
    assert not outcome(overwritten(warm, "temperature", 1, during(warm, 1), 16))[1]


def test_a_new_serial_number_is_announced_at_once_and_a_glitch_is_not(days):
    samples = with_values(days, serial=constant(days, [11, 12, 13, 14]))
    samples = overwritten(samples, "serial", 0, np.arange(len(days)) == 500, 65535)
    ranking, events = outcome(overwritten(samples, "serial", 2, during(days, 3), 99))
    assert told(events) == [("pack_replaced", "C")]
    assert events[0].time - 3 * DAY_S < 60
    assert "from 13 to 99" in events[0].detail
    assert list(ranking.left_out) == ["C"]
    assert "8.0 h more" in ranking.left_out["C"]


def test_an_operators_word_drops_that_packs_evidence_and_restarts_its_moving_average():
    old, new = Toy((120, 150), (0.22, 0.2)), Toy((180, 150), (0.18, 0.2))
    before, after = driven(old, old, old, new, new).split(3 * DAY_S)
    engine = ranking_engine(toy_config("AB"), interim=False)
    assert outcome(before, engine=engine)[0].fuzzy_ranks["A"] == (1, 1)
    assert told(engine.replace_pack("A")) == [("pack_replaced", "A")]
    assert engine.conclude()[0].status == "insufficient_data"
    ranking, events = outcome(after, engine=engine)
    assert not events
    assert ranking.fuzzy_ranks["A"] == ranking.ranks["A"] == (2, 2)


@pytest.mark.parametrize(
    ("reading", "word"),
    [
        (lambda current_a: 17.0, "stuck"),
        (lambda current_a: 0.0, "dead"),
        (lambda current_a: np.nan, "dead"),
        (lambda current_a: -current_a, "reversed"),
    ],
)
def test_a_faulty_sensor_is_announced_and_the_others_are_still_ranked(days, reading, word):
    ranking, events = outcome(
        overwritten(days, "current", 1, during(days, 2.2), reading(days["current"][1]))
    )
    assert told(events) == [("sensor_fault", "B")]
    assert events[0].time - 2.2 * DAY_S < 7200
    assert word in events[0].detail
    assert ranking.left_out == {"B": events[0].detail}
    assert list(ranking.ranks) == ["A", "C", "D"]
    others = TOY.pct[[0, 2, 3]]
    assert intervals(ranking)[0] == pytest.approx(100 * others / others.mean(), abs=0.2)


def test_a_fault_that_began_in_a_steady_charge_leaves_no_trace_once_mended(days):
    ranking, events = outcome(overwritten(days, "current", 1, during(days, 1.55, 2.2), -5))
    assert told(events) == [("sensor_fault", "B"), ("sensor_recovered", "B")]
    assert intervals(ranking)[0] == pytest.approx(TOY.pct, abs=0.3)


@pytest.mark.parametrize(("with_voltage", "accused"), [(True, ["A"]), (False, ["A", "B"])])
def test_of_two_packs_only_the_voltage_tells_which_is_reversed(with_voltage, accused):
    samples = driven(Toy((140, 150), (0.2, 0.2)))
    samples = overwritten(samples, "current", 0, True, -samples["current"][0])
    ranking, events = outcome(samples if with_voltage else with_values(samples, voltage=None))
    assert [event.pack for event in events] == accused
    assert ranking.status == "insufficient_data"
    assert "sound current sensors" in ranking.reason


def test_a_bms_that_keeps_contradicting_the_order_is_reported_once():
    samples = driven(*[Toy(depth=0.95)] * 6)  # full cycles, which settle the order
    samples = with_values(samples, soh=constant(samples, [93, 90, 98, 98]))
    ranking, events = outcome(samples, toy_config(quantities=("connected", "soh")))
    agreement = {one.a + one.b: one.agreement for one in ranking.soh_check}
    assert agreement == {"AB": 0, "AC": 100, "AD": 100, "BC": 100, "BD": 100, "CD": 0}
    assert {one.coverage for one in ranking.soh_check} == {100}
    assert told(events) == [("soh_contradicted", "A")]
    assert "A has less capacity than B" in events[0].detail


def test_without_soh_there_is_no_cross_check(days):
    ranking, events = outcome(days)
    assert (ranking.soh_check, events) == (None, [])


@pytest.mark.parametrize("wild_a", [6553.5, -3.4e38])
def test_a_few_impossible_currents_do_not_move_the_capacities(days, wild_a):
    ranking, events = outcome(
        overwritten(days, "current", 1, np.arange(len(days)) % 5000 == 700, wild_a)
    )
    assert intervals(ranking)[0] == pytest.approx(TOY.pct, abs=0.3)
    assert not events
