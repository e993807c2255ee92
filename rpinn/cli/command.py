"""The `rpinn` command. Each subcommand is a function of that name, imported when needed."""

import argparse
import atexit
import gc
import io
import logging
import os
import signal
import sys
from collections.abc import Sequence
from functools import partial
from importlib import import_module
from pathlib import Path
from typing import Any, NoReturn

from rpinn import __version__
from rpinn.base.errors import InputError, SolveError, explain
from rpinn.base.threads import SERIAL_BLAS, available_cores
from rpinn.solver.progress import Console


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        self.exit(2, f"error: {message}. See `{self.prog} --help`.\n")


def _cores(text: str) -> int:
    if text != "all" and not (text.isdecimal() and int(text) > 0):
        raise argparse.ArgumentTypeError(f"it takes a number from 1, or `all`, not {text!r}")
    return available_cores() if text == "all" else int(text)


def _parser() -> argparse.ArgumentParser:
    parser = _Parser(prog="rpinn", description="Solve PDEs by adaptive physics-informed networks.")
    parser.add_argument("--version", action="version", version=f"rpinn {__version__}")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")

    def command(name: str, text: str) -> argparse.ArgumentParser:
        return commands.add_parser(name, help=text, description=text)

    solve = command("solve", "solve one problem; the same command resumes it or extends it")
    solve.add_argument("problem", type=Path, metavar="PROBLEM.yaml")
    solve.add_argument("--out", type=Path, required=True, metavar="DIR", help="for the results")
    text = "hybrid (default), rpinn, fi, rba, rar, rar_d, rad or uniform"
    solve.add_argument("--method", metavar="M", help=text)
    solve.add_argument("--seed", type=int, default=0, metavar="N", help="default: 0")
    solve.add_argument("--cores", type=_cores, metavar="N", help="or `all`; default: up to 8")
    assign = partial(solve.add_argument, action="append", default=[], dest="assignments")
    assign("--set", metavar="KEY=VALUE", help="override a setting, as in network.width=24")
    for flag, name, text in (
        ("tolerance", "E", "stop once the estimated relative error is below E; `null` for none"),
        ("budget", "SECONDS", "the most work to spend, in CPU seconds of the benchmark machine"),
        ("time-limit", "SECONDS", "end with the best answer so far after so many wall seconds"),
        ("answer", "WHICH", "`corrected`, with finite elements (the default), or `network` alone"),
    ):
        assign(f"--{flag}", type=f"{flag.replace('-', '_')}={{}}".format, metavar=name, help=text)
    run = command("run", "run a study; the same command resumes it or extends it")
    run.add_argument("study", nargs="?", metavar="STUDY.yaml", help="default: config/config.yaml")
    text = "Snakemake's targets and options, such as tables, --dry-run or --profile profiles/slurm"
    run.add_argument("arguments", nargs="*", metavar="...", help=text)
    predict = command("predict", "print a model's values at the points of a table, as CSV")
    predict.add_argument("model", type=Path, metavar="MODEL")
    predict.add_argument("points", type=Path, metavar="POINTS.csv")
    which = partial(predict.add_mutually_exclusive_group().add_argument, default=None)
    text = "the network with its finite-element correction, even if that is not the answer"
    which("--corrected", action="store_true", help=text)
    which("--network", action="store_false", dest="corrected", help="the network alone")
    text = "print an expression of the problem too; may be repeated"
    predict.add_argument("--expression", action="append", default=[], metavar="TEXT", help=text)
    check = command("check", "validate a problem or a study, and print it as understood")
    check.add_argument("file", type=Path, metavar="FILE")
    init = command("init", "write one example to edit, or a study folder with all of them")
    init.add_argument("folder", type=Path, nargs="?", metavar="DIR", help="for an example: here")
    init.add_argument("--example", metavar="NAME", help="write only this problem, such as burgers")
    return parser


def _options(words: list[str]) -> dict[str, Any]:
    if words[:1] == ["run"] and not {"-h", "--help"} & set(words):
        return {"command": "run", "arguments": words[1:]}
    # argparse would take an expression such as -k*T_x for a flag.
    while "--expression" in words[:-1]:
        at = words.index("--expression")
        words[at : at + 2] = ["=".join(words[at : at + 2])]
    return vars(_parser().parse_args(words))


def _allow_any_letter() -> None:
    """Under an ASCII locale, Python can neither print an accent nor open a file that has one."""
    if sys.getfilesystemencoding() == "ascii":
        command = [sys.executable, "-X", "utf8", *sys.orig_argv[1:]]
        os.execve(sys.executable, command, os.environ | {"PYTHONUTF8": "1"})
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")


def main(arguments: Sequence[str] | None = None) -> int:
    """The exit status is 0, 1 for a failure, 2 for bad input, or 130 if interrupted."""
    if arguments is None:
        _allow_any_letter()
        # Imports make many objects and no garbage. Looking for some takes a fifth of a short solve.
        gc.set_threshold(100_000)
        atexit.register(gc.freeze)
        for number in (signal.SIGINT, signal.SIGTERM):  # as its workers do, even in the background
            signal.signal(number, signal.default_int_handler)
    options = _options(list(sys.argv[1:] if arguments is None else arguments))
    name, log, console = options.pop("command"), logging.getLogger("rpinn"), Console(live=False)
    log.addHandler(console)
    if name == "solve" and arguments is None:
        os.environ.update(SERIAL_BLAS)  # rpinn runs its own threads, each over a serial BLAS
    try:
        module = "rpinn.study.snakemake.drive" if name == "run" else f"rpinn.cli.{name}"
        status = getattr(import_module(module), name)(**options)
        sys.stdout.flush()
        return status or 0
    except BrokenPipeError:  # as after `| head`
        return 0
    except (InputError, SolveError, OSError, MemoryError) as error:
        log.error("%s", explain(error))
        return 2 if isinstance(error, InputError) else 1
    except KeyboardInterrupt:
        resuming = " The same command goes on from here." if name in ("solve", "run") else ""
        print(f"\nInterrupted.{resuming}", file=sys.stderr)
        return 130
    finally:
        log.removeHandler(console)
        try:
            sys.stdout.flush()
        except OSError:  # it is closed or full, and Python would complain again as it exits
            os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
