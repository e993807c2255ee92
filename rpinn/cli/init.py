"""`rpinn init`: a study folder that uses the installed workflow, or one example to edit."""

import shlex
from pathlib import Path

from rpinn.base.errors import InputError, suggestion
from rpinn.base.files import atomic
from rpinn.formats.documents import read_document
from rpinn.study.bundle import BUNDLE, WORKFLOW

EXAMPLES = BUNDLE / "config" / "problems"
_SNAKEFILE = """\
# The rules come with rpinn. The study is config/config.yaml, or the one that --configfile names.
from rpinn.study.bundle import WORKFLOW


include: str(WORKFLOW / "Snakefile")


workflow.default_target = "all"
"""


def init(folder: Path | None, example: str | None = None) -> None:
    names = sorted(path.stem for path in EXAMPLES.glob("*.yaml"))
    if example is not None:
        if (name := example.removesuffix(".yaml")) not in names:
            raise InputError(f"no example is named {name[:60]!r}. {suggestion(name, names)}")
        _write_example(folder or Path(), name)
    elif folder is not None:
        _write_study(folder)
    else:
        advice = f"Name a folder for a study, or give --example. {suggestion('', names)}"
        raise InputError(f"`rpinn init` has nothing to write. {advice}")


def _write_study(folder: Path) -> None:
    files = {folder / "Snakefile": _SNAKEFILE.encode()}
    for source in (BUNDLE / "config", WORKFLOW / "profiles"):
        for path in sorted(source.rglob("*.*")):
            if path.is_file() and path.suffix not in (".py", ".pyc"):
                files[folder / path.relative_to(source.parent)] = path.read_bytes()
    _write_new(files)
    print(f"Wrote a study in {folder}. Edit its config/config.yaml; run `rpinn run` there.")


def _write_example(folder: Path, name: str) -> None:
    """Write the problem file, with the meshes and tables that it names."""
    file = f"{name}.yaml"
    entries = repr([file, read_document(EXAMPLES / file).content])
    paths = [str(path.relative_to(EXAMPLES)) for path in sorted(EXAMPLES.rglob("*.*"))]
    _write_new({folder / p: (EXAMPLES / p).read_bytes() for p in paths if repr(p) in entries})
    command = shlex.join(["rpinn", "solve", str(folder / file), "--out", str(folder / name)])
    print(f"Wrote {folder / file}. Edit it, and run `{command}`.")


def _write_new(files: dict[Path, bytes]) -> None:
    """Write them all, or none if one would replace a file that differs."""
    for path, content in files.items():
        if blocking := next((parent for parent in path.parents if parent.is_file()), None):
            raise InputError(f"{blocking}: this is a file, but a folder must go here. Move it.")
        if path.is_dir() or (path.exists() and path.read_bytes() != content):
            raise InputError(f"{path} is there already. Move it, or choose another folder.")
    for path, content in files.items():
        with atomic(path) as scratch:
            scratch.write_bytes(content)
