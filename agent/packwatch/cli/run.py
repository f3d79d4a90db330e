"""`packwatch run`: run the live agent."""

from argparse import ArgumentParser, Namespace
from pathlib import Path

from packwatch.service.startup import import_paho, load_decoder


def add_arguments(parser: ArgumentParser) -> None:
    parser.add_argument("-c", "--config", type=Path, required=True, help="the configuration file")
    parser.add_argument(
        "--state", type=Path, metavar="DIR", help="keep the state here, whatever is configured"
    )


def run(args: Namespace) -> None:
    decoder = load_decoder(args.config)
    import_paho()
    # Only now: those two decide what these load.
    from packwatch.service.agent import run_agent
    from packwatch.store import state_directory

    run_agent(decoder, args.state or state_directory(decoder.config, args.config))
