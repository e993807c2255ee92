"""`rpinn run`: Snakemake in this process, so that no signal parts it from its lock or its jobs."""

import io
from collections.abc import Sequence
from contextlib import redirect_stderr
from pathlib import Path
from typing import Any

from rpinn.base.caches import find_cache_home
from rpinn.base.errors import InputError
from rpinn.base.files import probe_disk
from rpinn.base.threads import available_cores
from rpinn.study.bundle import WORKFLOW
from rpinn.study.read import DEFAULT_STUDY
from rpinn.study.snakemake.session import Session

_TARGETS = ("all", "tables", "comparisons")


def run(arguments: Sequence[str]) -> int:
    """`arguments` are Snakemake's, and may start with the study, which Snakemake never opens."""
    find_cache_home()  # before Snakemake looks for it
    from snakemake.cli import args_to_api

    parser, options = _parsed(arguments)
    targets, studies = list(options.targets), list(map(Path, options.configfile or []))
    if targets and targets[0] not in _TARGETS and not targets[0].startswith("results/"):
        studies.append(Path(targets.pop(0)))
    if len(studies) > 1:
        named = " and ".join(map(str, studies))
        raise InputError(f"`rpinn run` takes one study, not {named}. Run one after the other.")
    if not studies and not DEFAULT_STUDY.exists():
        raise InputError(f"there is no {DEFAULT_STUDY}. Name a study: `rpinn run STUDY.yaml`.")
    options.targets, options.configfile = targets, []
    if options.cores is None and options.jobs is None:
        options.cores = available_cores()
    # Snakemake begins by writing its log, and would answer a full disk with a traceback.
    if not (options.dryrun or options.directory):
        probe_disk(Path())
    Session.named = (studies or [DEFAULT_STUDY])[0].absolute()
    return 0 if args_to_api(options, parser) else 1  # Snakemake has said why


def _parsed(arguments: Sequence[str]) -> tuple[Any, Any]:
    from snakemake.cli import parse_args

    ours = f"--snakefile={WORKFLOW}/Snakefile", f"--workflow-profile={WORKFLOW}/profiles/default"
    with redirect_stderr(said := io.StringIO()):
        try:
            return parse_args([*ours, *arguments])
        except SystemExit as stop:
            if not stop.code:
                raise
            fault = said.getvalue().rpartition("rror: ")[2]  # pages of usage come first
        except Exception as error:
            fault = str(error)
    raise InputError(f"{fault.strip().rstrip('.')}. See `snakemake --help`.")
