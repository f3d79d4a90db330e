"""`packwatch simulate`: write a simulated vehicle's log, or play it onto a bus."""

from argparse import ArgumentParser, Namespace
from collections.abc import Iterable
from dataclasses import replace
from pathlib import Path

from packwatch.batches import Frames
from packwatch.cli.options import number_within
from packwatch.errors import ConfigError
from packwatch.report import terminal
from packwatch.sim import record
from packwatch.sim.chemistry import CHEMISTRIES
from packwatch.sim.demo import AGED_CELLS
from packwatch.sim.duty import DUTIES
from packwatch.sim.reference_dbc import MOST_PACKS
from packwatch.sim.traffic import traffic
from packwatch.sim.vehicle import Vehicle, random_vehicle, table_2_vehicle, with_lithium_loss


def add_arguments(parser: ArgumentParser) -> None:
    add = parser.add_argument
    add("folder", type=Path, nargs="?", default=Path("simulated"), help="default: simulated")
    add("--hours", type=number_within(int, 1, 9000), default=48, help="default: 48")
    add("--rate-hz", type=number_within(float, 1 / 60, 100), default=10, help="default: 10")
    add("--seed", type=number_within(int, 0, 2**31), default=0, help="default: 0")
    add(
        "--packs",
        type=number_within(int, 2, MOST_PACKS),
        help="this many random, realistic packs, instead of the five of Wunsch et al.",
    )
    add("--chemistry", choices=CHEMISTRIES, default="nmc", help="default: nmc")
    add("--duty", choices=DUTIES, default="city", help="the load profile; default: city")
    add("--cells", action="store_true", help="send cell voltages too; one cell is aged")
    add("--channel", help="play onto this CAN channel instead of writing a log")
    add("--interface", default="socketcan", help="its python-can interface; default: socketcan")
    add("--speed", type=number_within(float, 0.001, 1e6), default=1, help="of playing; default: 1")
    add("--force", action="store_true", help="overwrite the folder's files")


def run(args: Namespace) -> None:
    for path in (args.folder / name for name in record.FILE_NAMES):
        if path.exists() and not args.force:
            raise ConfigError(f"{path} exists; name another folder, or overwrite with --force.")
    vehicle, aged_cells = _vehicle(args), AGED_CELLS if args.cells else None
    record.write_setup(args.folder, vehicle, aged_cells, with_table=True)
    hours = traffic(vehicle, args.hours, args.rate_hz, aged_cells)
    if args.channel:
        record.play(hours, args.interface, args.channel, args.speed)
        return
    log, config = args.folder / record.LOG_NAME, args.folder / record.CONFIG_NAME
    _write_log(log, hours, args.hours)
    terminal.say(f"Wrote {log} ({log.stat().st_size / 1e6:.0f} MB) and its truth. Next:")
    terminal.say(f"  packwatch replay {log} -c {config}")


def _vehicle(args: Namespace) -> Vehicle:
    vehicle = random_vehicle(args.seed, packs=args.packs) if args.packs else table_2_vehicle()
    chemistry, duty = CHEMISTRIES[args.chemistry], DUTIES[args.duty]
    return with_lithium_loss(replace(vehicle, chemistry=chemistry, duty=duty, seed=args.seed))


def _write_log(path: Path, hours: Iterable[Frames], count: int) -> None:
    with path.open("wb") as log, terminal.progress("Driving") as advance_to:
        for hour, frames in enumerate(hours, 1):
            log.write(record.candump(frames))
            advance_to(hour / count)
