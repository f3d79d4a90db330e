"""`packwatch init`: draft a configuration from a DBC or a table."""

import shlex
import sys
from argparse import ArgumentParser, Namespace
from pathlib import Path

from packwatch.errors import ConfigError
from packwatch.report.terminal import progress
from packwatch.setup.drafting import draft_from


def add_arguments(parser: ArgumentParser) -> None:
    parser.add_argument(
        "files", nargs="+", metavar="FILE", help="DBCs and perhaps CAN logs, a table, or a folder"
    )
    parser.add_argument(
        "-o", "--output", type=Path, metavar="CONFIG", help="write this new file instead of stdout"
    )


def run(args: Namespace) -> None:
    output: Path | None = args.output
    if output is not None and output.exists():
        raise ConfigError(f"{output} exists already; remove it, or name another file.")
    with progress("Drafting"):
        draft = draft_from(args.files)
    if output is None:
        sys.stdout.buffer.write(draft.text().encode(errors="replace"))
        sys.stdout.flush()
    else:
        output.write_text(draft.text(output.resolve().parent), "utf-8", errors="replace")
    logs = [name for name in args.files if Path(name).resolve() not in draft.dbc_paths]
    log = logs[0] if len(logs) == 1 else "LOG"
    command = shlex.join(["packwatch", "check", log, "-c", str(output or "CONFIG")])
    print(f"{draft.summary()} Next: {command}", file=sys.stderr)
