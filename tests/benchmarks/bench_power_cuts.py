"""A replay that is killed 200 times behind a bad link, against one that runs unbroken."""

import json
import tempfile
from collections import Counter
from pathlib import Path

from packwatch.sim import record
from packwatch.sim.traffic import traffic
from packwatch.sim.vehicle import table_2_vehicle
from tests.benchmarks.page import table
from tests.support import packwatch
from tests.support.power_cuts import torment

KILLS = 200
HOURS = 96


def write_log(folder):
    vehicle = table_2_vehicle()
    record.write_setup(folder, vehicle, None)
    with (folder / record.LOG_NAME).open("wb") as log:
        log.writelines(map(record.candump, traffic(vehicle, HOURS, rate_hz=0.5)))
    return folder / record.LOG_NAME, folder / record.CONFIG_NAME


def measure():
    with tempfile.TemporaryDirectory() as name:
        log, config = write_log(Path(name))
        replayed = packwatch("replay", log, "-c", config, "--json", timeout=900, check=True)
        unbroken = [json.loads(line) for line in replayed.stdout.splitlines()]
        outcome = torment(Path(name), [log], config, KILLS, hours=len(unbroken))
    kept = {(one["stream"], one["seq"]): one for one in outcome.distinct}
    counted = Counter(stream for stream, _ in kept)
    missing = outcome.missing(unbroken)
    rows = {
        "Processes killed": outcome.kills,
        "Of these, at a write to the state": outcome.kills_while_writing,
        "States set aside as damaged": len(outcome.set_aside),
        "Rankings queued before the last run": outcome.rankings_between_kills,
        "Distinct messages that arrived": len(kept),
        "Gaps in a stream's `seq`": sum(seq > counted[stream] for stream, seq in kept),
        "Duplicates that arrived": len(outcome.received) - len(kept),
        "Duplicates with other content": sum(
            one != kept[one["stream"], one["seq"]] for one in outcome.received
        ),
        f"Of the unbroken replay's {len(unbroken)} messages, those lost or changed": len(missing),
    }
    return f"""
# Power cuts

`replay --state --broker` works through {HOURS} simulated hours of five packs, and gets SIGKILL
again and again: half the time at a random moment, and half the time as the journal changes. A
proxy before Mosquitto cuts the link, stalls it or swallows the acknowledgements at random. The last
run is left to finish. A plain subscriber counts what arrives.

{table(["", "Result"], rows.items())}

SIGKILL leaves the kernel's cache intact. `make qemu` also kills the whole machine.
"""
