"""A report on next to no data prints our own sentences, and no library's warnings."""

import numpy as np
import pytest

from packwatch.cli import main
from tests.support.configs import to_toml

PACK = {"name": "P1", "current": "i", "voltage": "v", "soc": "soc", "cell_voltages": "c*"}


@pytest.mark.filterwarnings("error::RuntimeWarning", "error::UserWarning")
@pytest.mark.parametrize(("rows", "load_a"), [(1, 0), (30, 0), (30, 2), (400, 2)])
def test_a_short_log_of_one_pack_gives_no_warning(tmp_path, capfd, rows, load_a):
    time_s = 10.0 * np.arange(rows)
    current_a = load_a * (1 + np.sin(time_s / 30))
    cell_v = 4.1 - time_s / 10_000 - current_a / 50
    table = np.c_[time_s, current_a, 3 * cell_v, 90 - time_s / 100, cell_v, cell_v, np.nan * cell_v]
    log, config, page = (tmp_path / name for name in ("a.csv", "a.toml", "a.html"))
    np.savetxt(log, table, "%.3f", ",", header="time_s,i,v,soc,c1,c2,c3", comments="")
    battery = {"chemistry": "nmc", "pack_capacity_ah": 5, "cells_in_series": 3}
    config.write_text(to_toml({"battery": battery, "packs": [PACK]}))
    assert main(["replay", str(log), "-c", str(config), "--report", str(page)]) == 0
    assert "P1" in page.read_text()
    assert "Warning" not in capfd.readouterr().err
