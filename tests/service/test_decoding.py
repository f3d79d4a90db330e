import subprocess
import sys

import numpy as np
import pytest

from packwatch import ConfigError, load_config
from packwatch.can.decode import Decoder
from packwatch.service.startup import load_decoder
from packwatch.sim import record
from packwatch.sim.traffic import traffic
from packwatch.sim.vehicle import table_2_vehicle

LOADED_LIBRARIES = """
import sys
from pathlib import Path
from packwatch.cli import run

run.load_decoder(Path(sys.argv[1]))
run.import_paho()
import packwatch.service.agent, packwatch.balancing

unused = {"can", "cantools", "email", "pydantic", "pydantic_core", "rich", "scipy", "tomllib"}
print(*sorted(unused & sys.modules.keys()))
import paho.mqtt.client
paho.mqtt.client.urllib.request.getproxies()  # it is there when it is wanted
"""


@pytest.fixture
def config_path(tmp_path):
    record.write_setup(tmp_path, table_2_vehicle(), aged_cells={})
    return tmp_path / record.CONFIG_NAME


def test_a_decoder_made_apart_reads_as_one_made_here(config_path):
    *_, frames = traffic(table_2_vehicle(), hours=2, rate_hz=0.1, aged_cells={})
    decoders = load_decoder(config_path), Decoder(load_config(config_path))
    found, expected = (decoder.decode(frames).series for decoder in decoders)
    assert len(expected) == 45
    assert found.keys() == expected.keys()
    assert all(np.array_equal(found[key].value, expected[key].value) for key in expected)


def test_the_agents_own_process_loads_no_library_that_it_can_go_without(config_path):
    command = [sys.executable, "-c", LOADED_LIBRARIES, config_path]
    assert subprocess.check_output(command, text=True, timeout=120).split() == []


def test_a_wrong_mapping_is_still_a_configuration_error(config_path):
    config_path.write_text(config_path.read_text().replace("Pack1.Current", "Pack1.Curent"))
    with pytest.raises(ConfigError, match=r"did you mean 'Pack1\.Current'"):
        load_decoder(config_path)
