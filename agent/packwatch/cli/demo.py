"""`packwatch demo`: simulate a bus and show the results beside the truth."""

from argparse import ArgumentParser, Namespace
from collections.abc import Mapping
from pathlib import Path

from packwatch.messages import RankingMessage
from packwatch.report import terminal
from packwatch.report.findings import sign
from packwatch.report.page import ReportData, ReportFile
from packwatch.sim.balancer import demo_run
from packwatch.sim.demo import AGED_CELLS, HOURS, Demo

BENCH = "Four-cell bench"


def add_arguments(parser: ArgumentParser) -> None:
    parser.add_argument("--report", type=Path, metavar="FILE", help="write an HTML report too")


def run(args: Namespace) -> None:
    report = args.report and ReportFile(args.report)
    data, bench = ReportData(), demo_run()
    _drive(Demo(interim=report.interim if report else False), data)
    assert data.findings.ranking
    for line in [*data.notes, ""]:
        terminal.say(line)
    terminal.show_ranking(data.findings.ranking, data.true_pct)
    terminal.say("")
    _show_pairs(data.findings.ranking, data.true_pct)
    terminal.show_details(data.findings, data.true_ah)
    terminal.show_section("Balancing", [(BENCH, bench.summary())])
    if report:
        for setpoint in bench.messages:
            data.add(setpoint.model_copy(update={"pack": BENCH}))
        data.notes.append(f"The balancer ran on a bench of its own. {bench.summary()}")
        report.write_vehicle(data)
        terminal.say("")
        terminal.say(f"Wrote {report.path}.")


def _drive(demo: Demo, data: ReportData) -> None:
    with terminal.progress("Driving") as advance_to:
        for hour, messages in enumerate(demo.hours()):
            for message in messages:
                data.add(message)
            advance_to(hour / HOURS)
    names = demo.vehicle.pack_names
    data.state = demo.pipeline.save()
    data.true_ah = demo.true_ah
    data.notes = [
        f"A simulated city bus with five packs: {HOURS} h, {demo.frames:,} CAN frames.",
        "Its days are long, and its cell's OCV curve is configured. Both narrow the intervals.",
        *(
            f"In truth, cell {cell + 1} of {names[pack]} is aged."
            for pack, cell in AGED_CELLS.items()
        ),
    ]


def _show_pairs(ranking: RankingMessage, true_pct: Mapping[str, float]) -> None:
    rows = [
        [
            f"{pair.a} {sign(1 if true_pct[pair.a] > true_pct[pair.b] else -1)} {pair.b}",
            f"{pair.a} {sign(pair.order)} {pair.b}",
            f"{pair.fuzzy:+.2f}",
        ]
        for pair in ranking.pairs
    ]
    terminal.print_table(["Truth", "Result", "Fuzzy score"], rows)
    terminal.say("The order rests on the electrode fit. Lost lithium can mislead the fuzzy score.")
