"""A stamp lists the files that a job has published, each with a digest of its bytes.

A file is rpinn's only while a stamp has its name and its digest. Any other file is a person's, and
is never replaced or deleted. Stamps lie beside the files, so this holds after a folder has moved.
"""

import hashlib
import json
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from pathlib import Path

from rpinn.base.errors import InputError
from rpinn.base.files import guarded, write_json
from rpinn.study.plan.plan import Job
from rpinn.view.names import FIGURE_FILES

SUFFIX = ".stamp"


@dataclass
class Stamp:
    path: Path
    key: str = ""  # the job's, once it has ended
    files: dict[str, str | None] = field(default_factory=dict)  # digests by name, from its folder
    origin: dict[str, str] | None = None

    def save(self) -> None:
        write_json(self.path, {"key": self.key, "files": self.files, "origin": self.origin})

    def owns(self, name: str) -> bool:
        """Whether the file is there as rpinn wrote it."""
        if name not in self.files or not (file := self.path.parent / name).is_file():
            return False
        if self.files[name] is None:  # only its time can tell, to within that of making a copy
            return file.stat().st_mtime < self.path.stat().st_mtime + 1
        return self.files[name] == _digest(file)

    def remove_files(self) -> None:
        """Delete the files that it owns, and the folders within its own that this empties."""
        for name in filter(self.owns, self.files):
            (self.path.parent / name).unlink()
            with suppress(OSError):
                for folder in Path(name).parents[:-1]:
                    (self.path.parent / folder).rmdir()


def stamp_path(job: Job) -> Path:
    return Path(f"{job.folder}.{job.rule}{SUFFIX}")


def read_stamp(path: Path) -> Stamp:
    """A missing or damaged stamp claims nothing, and none can claim a file outside its folder."""
    try:
        content = json.loads(path.read_text(encoding="utf-8"))
        files = content["files"] if "files" in content else _undigested(path, content["products"])
        inside = {name: files[name] for name in files if name[:1] != "/" and ".." not in name}
        return Stamp(path, content["key"], inside, content.get("origin"))
    except (OSError, ValueError, KeyError, TypeError, AttributeError):
        return Stamp(path)


def is_made(job: Job) -> bool:
    """Whether the job's files are there, and up to date."""
    if job.is_stage:
        return all(Path(path).exists() for path in job.paths)
    stamp = read_stamp(stamp_path(job))
    return stamp.key == job.key and all(Path(job.folder + name).exists() for name in stamp.files)


def is_intact(job: Job) -> bool:
    """Whether the job's published files are up to date, and nobody has edited them."""
    stamp = read_stamp(stamp_path(job))
    return stamp.key == job.key and all(map(stamp.owns, stamp.files))


@contextmanager
def stamping(job: Job) -> Iterator[None]:
    """Claim each file that is written in the job's folder, and on success stamp them with its key.

    A file is claimed before it appears, so that even a killed job leaves none unclaimed.
    """
    read_stamp(stamp_path(job)).remove_files()
    stamp, folder = Stamp(stamp_path(job), origin=job.origin), Path(job.folder).absolute()

    def claim(scratch: Path, path: Path) -> None:
        if path.suffix == SUFFIX or not path.absolute().is_relative_to(folder):
            return
        name = path.absolute().relative_to(folder).as_posix()
        if (path.exists() or path.is_symlink()) and not stamp.owns(name):
            raise refusal([Path(job.folder, name)])
        stamp.files[name] = _digest(scratch)
        stamp.save()

    stamp.save()
    with guarded(claim):
        yield
    stamp.key = job.key
    stamp.save()


def refusal(paths: list[Path]) -> InputError:
    """The error for files of a person's that stand where results must go."""
    first, others = paths[0], ", ".join(map(str, paths[1:6]))
    more = f" and {len(paths) - 6} more" * (len(paths) > 6)
    return InputError(
        f"{first} is there already, and rpinn did not write it or it has been edited since. "
        f"{f'The same holds for {others}{more}. ' * bool(others)}The results would replace "
        f"{'them, so move them' if others else 'it, so move it'} away, or use another folder."
    )


def _digest(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def _undigested(stamp: Path, products: list[str]) -> dict[str, None]:
    """Stamps of formats 1 and 2 have no digests, and name the folder `figures` as a whole."""
    if "figures" in products:
        patterns = *FIGURE_FILES, "figures/.snakemake_timestamp"
        products = [f"figures/{path.name}" for name in patterns for path in stamp.parent.glob(name)]
    return dict.fromkeys(products)
