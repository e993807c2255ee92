"""The `rpinn` command. Each subcommand is a module beside this one, imported when needed."""

import argparse
import logging
import os
import sys
from collections.abc import Sequence
from importlib import import_module
from pathlib import Path
from typing import NoReturn

from rpinn import __version__
from rpinn.base.errors import InputError, SolveError, explain
from rpinn.solver.progress import Console


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        self.exit(2, f"error: {message}. See `{self.prog} --help`.\n")


def _cores(text: str) -> int | None:
    if text != "all" and not (text.isdecimal() and int(text) > 0):
        raise argparse.ArgumentTypeError(f"it takes a number from 1, or `all`, not {text!r}")
    return None if text == "all" else int(text)


def _parser() -> argparse.ArgumentParser:
    parser = _Parser(prog="rpinn", description="Solve PDEs by adaptive physics-informed networks.")
    parser.add_argument("--version", action="version", version=f"rpinn {__version__}")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")

    def command(name: str, text: str) -> argparse.ArgumentParser:
        return commands.add_parser(name, help=text, description=text)

    solve = command("solve", "solve one problem; the same command resumes it or extends it")
    solve.add_argument("problem", type=Path, metavar="PROBLEM.yaml")
    solve.add_argument("--out", type=Path, required=True, metavar="DIR", help="for the results")
    solve.add_argument(
        "--method", metavar="M", help="hybrid (default), rpinn, fi, rba, rar, rar_d, rad or uniform"
    )
    solve.add_argument("--seed", type=int, default=0, metavar="N", help="default: 0")
    solve.add_argument("--cores", type=_cores, metavar="N", help="default: all")
    solve.add_argument(
        "--set",
        action="append",
        default=[],
        dest="assignments",
        metavar="KEY=VALUE",
        help="override a setting, as in network.width=24",
    )
    predict = command("predict", "print a model's values at the points of a table, as CSV")
    predict.add_argument("model", type=Path, metavar="MODEL")
    predict.add_argument("points", type=Path, metavar="POINTS.csv")
    check = command("check", "validate a problem or a study, and print it as understood")
    check.add_argument("file", type=Path, metavar="FILE")
    init = command("init", "write a study folder in which `snakemake --cores all` runs")
    init.add_argument("folder", type=Path, metavar="DIR")
    return parser


def main(arguments: Sequence[str] | None = None) -> int:
    """The exit status is 0, 1 for a failure, 2 for bad input, or 130 if interrupted."""
    options = vars(_parser().parse_args(arguments))
    name, log, console = options.pop("command"), logging.getLogger("rpinn"), Console(live=False)
    log.addHandler(console)
    try:
        getattr(import_module(f"rpinn.cli.{name}"), name)(**options)
        sys.stdout.flush()
    except BrokenPipeError:  # as after `| head`; Python would complain again as it exits
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
    except (InputError, SolveError, OSError, MemoryError) as error:
        log.error("%s", explain(error))
        return 2 if isinstance(error, InputError) else 1
    except KeyboardInterrupt:
        resuming = " The same command goes on from here." if name == "solve" else ""
        print(f"\nInterrupted.{resuming}", file=sys.stderr)
        return 130
    finally:
        log.removeHandler(console)
    return 0
