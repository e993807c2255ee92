"""Published files carry a stamp with their job's key; without the right one they are withdrawn.

The stamps lie beside the files, so this holds without .snakemake/ and after a move.
"""

import json
import re
import shutil
import uuid
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

from rpinn.study.plan import Job, Plan, prefix

_SUFFIX = ".stamp"
_OWN = re.compile(r"(\w+/)?\w[\w.]*")


def stamp_path(job: Job) -> Path:
    return Path(f"{job.folder}.{job.rule}{_SUFFIX}")


def stamp(job: Job, extras: Sequence[str]) -> None:
    """`extras` are the names of what the job wrote besides its products."""
    from rpinn.base.files import write_json

    write_json(stamp_path(job), {"key": job.key, "products": sorted({*job.products, *extras})})


def stamp_unfinished(job: Job, extras: Sequence[str] = ()) -> None:
    """Claim the job's files, so that they are withdrawn even if the study drops the job."""
    stamp(replace(job, key=""), extras)


def is_current(job: Job) -> bool:
    key, products = _read(stamp_path(job))
    return key == job.key and all(Path(job.folder + name).exists() for name in products)


def is_done(plan: Plan) -> bool:
    return all(job.is_stage or is_current(job) for job in plan.jobs.values())


def mark_stale(plan: Plan) -> None:
    """Note in the plan what must be withdrawn. This changes no file, so a dry run may do it."""
    published = [job for job in plan.jobs.values() if not job.is_stage]
    begun = [j for j in published if any(map(Path.exists, [stamp_path(j), *map(Path, j.paths)]))]
    plan.stale = [job.name for job in begun if not is_current(job)]
    if plan.stale or _abandoned(plan):
        # A new name each time, or one left by an earlier run would pass for this one.
        plan.withdrawal = f"{plan.store}withdraw/{uuid.uuid4().hex}"


def withdraw(plan: Plan) -> list[Path]:
    """Delete what is stale or no longer in the study. Other people's files are left alone."""
    stale = [plan.jobs[name] for name in plan.stale]
    stamps: dict[Path, list[str]] = {path: [] for path in _abandoned(plan)} | {
        stamp_path(j): j.products for j in stale
    }
    removed = []
    for path, products in stamps.items():
        for name in sorted({*products, *_read(path)[1]}):
            removed.append(product := path.parent / name)
            shutil.rmtree(product) if product.is_dir() else product.unlink(missing_ok=True)
        path.unlink(missing_ok=True)
        path.with_suffix(".log").unlink(missing_ok=True)
    for folder in sorted({path.parent for path in removed}, reverse=True):
        with suppress(OSError):  # at the first folder that is not empty
            for empty in (folder, *folder.parents):
                empty.rmdir()
    return removed


def _abandoned(plan: Plan) -> list[Path]:
    """Stamps of jobs that the plan no longer has, such as iterations beyond a lowered M."""
    # The folder of `rpinn solve` may hold anything, other solves' folders included.
    pattern = f"**/.*{_SUFFIX}" if plan.folder else f"iter_*/.*{_SUFFIX}"
    found = Path(plan.folder).glob(pattern)
    return [path for path in found if f"{path.stem[1:]}:{prefix(path.parent)}" not in plan.jobs]


def _read(path: Path) -> tuple[str | None, list[str]]:
    """A damaged stamp is no stamp, and no stamp can claim what lies outside its folder."""
    try:
        content = json.loads(path.read_text(encoding="utf-8"))
        return content["key"], [name for name in content["products"] if _OWN.fullmatch(name)]
    except (OSError, ValueError, KeyError, TypeError):
        return None, []
