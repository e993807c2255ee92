"""Published files carry a stamp with their job's key; without the right one they are withdrawn.

The stamps lie beside the files, so this holds without .snakemake/ and after a move.
"""

import json
import shutil
import uuid
from contextlib import suppress
from pathlib import Path

from rpinn.study.plan import Job, Plan, prefix

_SUFFIX = ".stamp"


def stamp_path(job: Job) -> Path:
    return Path(f"{job.folder}.{job.rule}{_SUFFIX}")


def stamp(job: Job, extras: list[str]) -> None:
    """`extras` are the names of what the job wrote besides its products."""
    from rpinn.files import write_json

    write_json(stamp_path(job), {"key": job.key, "products": sorted({*job.products, *extras})})


def is_current(job: Job) -> bool:
    key, products = _read(stamp_path(job))
    return key == job.key and all(Path(job.folder + name).exists() for name in products)


def mark_stale(plan: Plan) -> None:
    """Note in the plan what must be withdrawn. This changes no file, so a dry run may do it."""
    published = [job for job in plan.jobs.values() if not job.is_stage]
    begun = [j for j in published if any(Path(p).exists() for p in (stamp_path(j), *j.paths))]
    plan.stale = [job.name for job in begun if not is_current(job)]
    if plan.stale or _abandoned(plan):
        # A new name each time, or one left by an earlier run would pass for this one.
        plan.withdrawal = f"{plan.store}withdraw/{uuid.uuid4().hex}"


def withdraw(plan: Plan) -> list[Path]:
    """Delete what is stale or no longer in the study. Other people's files are left alone."""
    stale = [plan.jobs[name] for name in plan.stale]
    stamps = {path: [] for path in _abandoned(plan)} | {stamp_path(j): j.products for j in stale}
    removed = []
    for path, products in stamps.items():
        for name in sorted({*products, *_read(path)[1]}):
            removed.append(product := path.parent / name)
            shutil.rmtree(product) if product.is_dir() else product.unlink(missing_ok=True)
        path.unlink(missing_ok=True)
        path.with_suffix(".log").unlink(missing_ok=True)
    for folder in sorted({path.parent for path in stamps}, reverse=True):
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
    try:
        content = json.loads(path.read_text(encoding="utf-8"))
        names = [
            name for name in content["products"] if name == Path(name).name and name.strip(".")
        ]
        return content["key"], names
    except (OSError, ValueError, KeyError, TypeError):
        return None, []
