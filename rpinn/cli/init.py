"""`rpinn init`: a study folder that uses the installed workflow."""

from pathlib import Path

from rpinn.base.errors import InputError
from rpinn.study.bundle import BUNDLE, WORKFLOW

_SNAKEFILE = """\
# The rules come with rpinn. The study is config/config.yaml, or the one that --configfile names.
from rpinn.study.bundle import WORKFLOW


include: str(WORKFLOW / "Snakefile")


workflow.default_target = "all"
"""


def init(folder: Path) -> None:
    files = {folder / "Snakefile": _SNAKEFILE.encode()}
    for source in (BUNDLE / "config", WORKFLOW / "profiles"):
        for path in sorted(source.rglob("*.*")):
            if path.is_file() and path.suffix not in (".py", ".pyc"):
                files[folder / path.relative_to(source.parent)] = path.read_bytes()
    for path, content in files.items():
        if blocking := next((parent for parent in path.parents if parent.is_file()), None):
            raise InputError(
                f"{blocking}: this is a file, and a folder must go here. Choose another."
            )
        if path.is_dir() or (path.exists() and path.read_bytes() != content):
            raise InputError(f"{path} is there already. Move it, or choose another folder.")
    for path, content in files.items():
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_bytes(content)
    print(f"Wrote a study in {folder}. Edit its config/config.yaml; run `rpinn run` there.")
