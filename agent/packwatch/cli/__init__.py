"""The command line: a module a command, each with `add_arguments(parser)` and `run(args)`."""

import argparse
import gc
import logging
import os
import sys
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from importlib import import_module

from packwatch.errors import PackwatchError
from packwatch.version import VERSION

COMMANDS = {
    "demo": "simulate a bus and show the results beside the truth",
    "init": "draft a configuration from a DBC or a table",
    "check": "test a configuration against a log or a bus",
    "replay": "analyse recorded CAN logs or CSV tables",
    "decode": "write the mapped readings as CSV",
    "simulate": "write a simulated vehicle's log, or play it onto a bus",
    "run": "run the live agent",
    "status": "show the agent's health and latest results",
    "replaced": "tell the agent that a pack was replaced",
    "rules": "print the learnt OCV rules as if-then sentences",
    "report": "write an HTML report of a vehicle or a fleet, or the workshop list",
    "subscribe": "print or store a fleet's messages",
    "fleet": "retire or rename vehicles and packs, or drop old messages",
}


def main(argv: Sequence[str] | None = None) -> int:
    """Run one command and return its exit status."""
    # Our matrices are small: BLAS threads would only cost memory and spin on the other cores.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    # python-can imports asammdf wherever it is installed: 35 MB, for every command.
    sys.modules.setdefault("asammdf", None)  # type: ignore[arg-type]
    logging.basicConfig(format="packwatch: %(message)s")
    argv = sys.argv[1:] if argv is None else argv
    with _uncollected():
        parser = _parser(chosen=argv[0] if argv else None)
    args = parser.parse_args(argv)
    try:
        args.run(args)
        sys.stdout.flush()
    except PackwatchError as error:
        print(f"packwatch: {error}", file=sys.stderr)
        return error.exit_status
    except BrokenPipeError:
        # The reader, such as `head`, has seen enough. Keep the flush at exit quiet too.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
    except OSError as error:
        where = f"{error.filename}: " if error.filename else ""
        print(f"packwatch: {where}{error.strerror or error}.", file=sys.stderr)
        return 1
    except KeyboardInterrupt:
        return 130
    return 0


@contextmanager
def _uncollected() -> Iterator[None]:
    """Imports make no garbage, and searching them for it takes a third of the start-up."""
    gc.disable()
    try:
        yield
    finally:
        gc.freeze()
        gc.enable()


def _parser(chosen: str | None) -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="packwatch", description="Watches the packs and cells of a battery."
    )
    parser.add_argument("--version", action="version", version=f"packwatch {VERSION}")
    commands = parser.add_subparsers(required=True, metavar="COMMAND")
    for name, summary in COMMANDS.items():
        command = commands.add_parser(name, help=summary, description=summary)
        if name == chosen:  # the agent must not carry the other commands' libraries
            module = import_module(f"{__name__}.{name}")
            module.add_arguments(command)
            command.set_defaults(run=module.run)
    return parser
