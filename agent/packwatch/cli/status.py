"""`packwatch status`: show the agent's health and latest results."""

import json
from argparse import ArgumentParser, Namespace
from collections.abc import Iterator
from datetime import UTC, datetime
from typing import Any

from packwatch.cli.options import add_state_arguments, chosen_state
from packwatch.errors import PackwatchError
from packwatch.report import terminal
from packwatch.report.findings import moment
from packwatch.service.status import AgentStatus, read_status


class UnhealthyError(PackwatchError):
    exit_status = 3


def add_arguments(parser: ArgumentParser) -> None:
    add_state_arguments(parser)
    parser.add_argument("--json", action="store_true", help="print one JSON object")
    parser.add_argument(
        "--check",
        action="store_true",
        help="exit with status 3 if the agent is not running, has a fault or gets no data",
    )


def run(args: Namespace) -> None:
    directory = chosen_state(args)
    try:
        status = read_status(directory)
    except PackwatchError as error:
        raise (UnhealthyError(str(error)) if args.check else error) from None
    if args.json:
        print(json.dumps(_fields(status)))
    else:
        for line in [*_lines(status), ""]:
            terminal.say(line)
        if times_s := [
            result.time for result in status.snapshot.results if result.kind != "health"
        ]:
            renewed = " The agent renews them at the full hour." * status.snapshot.running
            terminal.say(f"Results as of {moment(max(times_s))}.{renewed}")
        terminal.show([*status.snapshot.results, *status.snapshot.events])
    if args.check and status.problems:
        raise UnhealthyError(f"the check failed: {', '.join(status.problems)}.")


def _fields(status: AgentStatus) -> dict[str, Any]:
    snapshot = status.snapshot
    return {
        "running": snapshot.running,
        "problems": status.problems,
        "queued_messages": snapshot.queued_messages,
        "dropped_messages": snapshot.dropped_messages,
        "health": status.health and status.health.model_dump(mode="json"),
        "results": [message.model_dump(mode="json") for message in snapshot.results],
        "events": [message.model_dump(mode="json") for message in snapshot.events],
    }


def _lines(status: AgentStatus) -> Iterator[str]:
    snapshot, problems = status.snapshot, status.problems
    if "agent_frozen" in problems:
        yield "The agent is frozen."
    else:
        yield f"The agent is {'running' if snapshot.running else 'not running'}."
    yield f"Outbox: {snapshot.queued_messages:,} waiting, {snapshot.dropped_messages:,} dropped."
    if health := status.health:
        when = datetime.fromtimestamp(health.time, UTC)
        yield f"Health of {health.vehicle} at {when:%Y-%m-%d %H:%M:%S} UTC, by {health.version}:"
        yield (
            f"  frames: {health.frames:,} received, {health.dropped_frames:,} dropped;"
            f" stale signals: {health.stale_signals}"
        )
    yield from (f"  {name}: {sentence}" for name, sentence in problems.items())
    if not problems:
        yield "  no faults"
    for pack in snapshot.replacements:
        yield f"{pack} was declared replaced, which the agent has yet to take in."
