import math

import pytest

from packwatch.errors import ConfigError


def pack(**signals):
    return [{"name": "A", "current": "i"} | signals]


def test_sign_and_units_are_normalised(read):
    packs = pack(
        current={"signal": "i", "positive": "charge", "unit": "mA"},
        temperature={"signal": "t", "unit": "°F"},
        soc={"signal": "soc", "unit": "fraction"},
    )
    result = read(["time,i,t,soc", "0,1500,212,0.25"], packs=packs)
    values = [result.values(quantity)[0] for quantity in ("current", "temperature", "soc")]
    assert values == pytest.approx([-1.5, 100, 25])


@pytest.mark.parametrize(
    "head",
    [["time,i [mA]"], ["time,i", "# units:", "s,mA"], ["time,i [mA]", "clock,pack current"]],
    ids=["header", "row", "header above a description"],
)
def test_the_files_own_unit_counts_unless_the_configuration_has_one(read, head):
    assert read([*head, "0,1500"], packs=pack()).values() == [1.5]
    assert read([*head, "0,15"], packs=pack(current={"signal": "i", "unit": "A"})).values() == [15]


def test_an_invalid_value_is_compared_as_written_and_becomes_nan(read):
    packs = pack(current={"signal": "i", "unit": "mA", "invalid": [0x7FFF]})
    values = read(["time,i", "0,32767", "1,0x7FFF", "2,32767000"], packs=packs).values()
    assert values == pytest.approx([math.nan, math.nan, 32767], nan_ok=True)


def test_an_instruments_overload_and_the_largest_float_are_no_readings(read):
    rows = ["time,i", "0,+9.90000000E+37", "1,-3.4028235e38", "2,1e300", "3,5"]
    assert read(rows, packs=pack()).values() == pytest.approx([*[math.nan] * 3, 5], nan_ok=True)


@pytest.mark.parametrize(
    ("closed", "cells"),
    [
        ([2], ["2", "1", "2.0"]),
        (["Closed"], ["CLOSED", "precharge", " closed"]),
        (["2", "run"], ["2", "off", "Run"]),
        ([1], ["TRUE", "FALSE", "on"]),
    ],
)
def test_a_contactor_is_closed_by_number_or_by_name(read, closed, cells):
    table = ["time,i,k", *(f"{n},0,{cell}" for n, cell in enumerate([*cells, "n/a"]))]
    result = read(table, packs=pack(connected={"signal": "k", "closed": closed}))
    assert result.values("connected") == [1, 0, 1]


def test_a_contactor_that_is_never_closed_is_reported(read):
    [warning] = read(["time,i,k", "0,5,2", "1,5,2"], packs=pack(connected="k")).warnings
    assert warning.startswith("Pack 'A' is never connected; set closed")


def test_a_serial_number_may_hold_letters(read):
    result = read(["time,i,sn", "0,0,PK-7A", "1,0,PK-7A", "2,0,PK-7B"], packs=pack(serial="sn"))
    first, second, third = result.values("serial")
    assert first == second != third


def test_a_wildcard_lists_cells_in_natural_order_up_to_the_packs_last(read):
    table = [
        "time,i,V10 [mV],Vmax,V2 [mV],V11 [mV],V1 [mV]",
        "0,0,3010,4,3002,0,3001",
        "1,0,,4,3000,0,",
    ]
    result = read(table, packs=pack(cell_voltages="v*"), cells=3)
    assert len(result.config.packs[0].cell_voltages) == 3
    readings = [(t, round(v, 6), cell) for t, v, cell in result.channels()[0, "cell_voltages"]]
    assert readings == [(0, 3.001, 0), (0, 3.002, 1), (0, 3.01, 2), (1, 3.0, 1)]


def test_where_gives_each_pack_its_rows_of_a_long_table(read):
    table = ["time,pack,i", "0,left,1", "0,2,5", "1,Left,2", "1,2,6", "1,spare,9"]
    packs = [{"name": f"P{n}", "current": "i", "where": {"pack": n}} for n in ("left", 2)]
    assert read(table, packs=packs).channels() == {
        (0, "current"): [(0, 1), (1, 2)],
        (1, "current"): [(0, 5), (1, 6)],
    }


def test_columns_that_differ_only_in_case_stay_apart(read):
    result = read(["t,T,i", "0,25,1"], packs=pack(temperature="T"))
    assert result.channels()[0, "temperature"] == [(0, 25)]


def test_a_column_that_never_has_a_value_is_reported(read):
    [warning] = read(["time,i,u", "0,1,", "1,2,"], packs=pack(voltage="u")).warnings
    assert warning == "Found no valid reading of pack 'A' in column 'u'."


@pytest.mark.parametrize(
    ("signals", "sentence"),
    [
        ({"voltage": "voltge"}, "no column 'voltge', which voltage of pack 'A'.*mean 'Voltage'"),
        ({"cell_voltages": "cel_*"}, r"no column 'cel_\*'.*mean 'cell_1'"),
        ({"soc": "x"}, "columns 5 and 6 are both called 'x'"),
        ({"voltage": {"signal": "voltage", "unit": "mA"}}, "'mA' is no unit .* V, mV or kV"),
        ({"source_address": 3}, "no use for 'source_address'"),
    ],
)
def test_a_mapping_that_does_not_fit_names_the_file_and_the_cure(read, signals, sentence):
    with pytest.raises(ConfigError, match=rf"table0\.csv: .*{sentence}"):
        read(["time,i,Voltage,cell_1,x,x", "0,1,50,3,0,0"], packs=pack(**signals))
