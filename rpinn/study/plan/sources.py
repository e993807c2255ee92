"""Digests of rpinn's own code, so that a change to it reruns the jobs that use it.

The sources are read as text, since parsing them would cost each command most of a second.
"""

import hashlib
import re
from functools import cache
from pathlib import Path

PACKAGE = Path(__file__).parents[2]

# What these decide is in a job's key already, as a setting's value or the problem's digest.
_INERT = {"rpinn", "rpinn.base.document", "rpinn.base.errors", "rpinn.base.settings"}
_INERT |= {"rpinn.formats.documents", "rpinn.formats.text"}
# A run uses one entry of each of these tables, and names that entry's module itself.
_TABLES = {"rpinn.sample.methods", "rpinn.train.optimizers"}
_IMPORT = re.compile(r"from (rpinn[\w.]*) import (\([^)]*|.*)")
_STRING_OR_COMMENT = re.compile(r"""("{3}(?s:.*?)"{3}|"(?:\\.|[^"\n])*"|'(?:\\.|[^'\n])*')|#.*""")


@cache
def code_digest(*modules: str, alone: tuple[str, ...] = (), without: tuple[str, ...] = ()) -> str:
    """A digest of the modules with all that they import from rpinn, and of those `alone`.

    Imports of the modules in `without` are not followed.
    """
    reached, pending, skipped = set(), list(modules), _INERT.union(without)
    while pending:
        if (name := pending.pop()) not in reached and name not in skipped:
            reached.add(name)
            pending += () if name in _TABLES else _read(name)[1]
    return hashlib.sha256(b"".join(_read(n)[0] for n in sorted(reached.union(alone)))).hexdigest()


def assets_digest(folder: str) -> str:
    """A digest of the templates and scripts in one of the package's folders."""
    files = [f for f in (PACKAGE / folder).rglob("*.*") if "__pycache__" not in f.parts[-2:]]
    assets = sorted(file for file in files if file.suffix != ".py")
    return hashlib.sha256(b"".join(map(Path.read_bytes, assets))).hexdigest()


def _file(module: str) -> Path | None:
    base = PACKAGE.joinpath(*module.split(".")[1:])
    return next((f for f in (base / "__init__.py", base.with_suffix(".py")) if f.is_file()), None)


@cache
def _read(module: str) -> tuple[bytes, list[str]]:
    """The module's code without its comments and blank lines, and the modules that it imports."""
    file = _file(module)
    assert file is not None, f"there is no module {module}"
    code, imports = _STRING_OR_COMMENT.sub(r"\1", file.read_text(encoding="utf-8")), []
    for parent, names in _IMPORT.findall(code):
        imports += [parent, *(f"{parent}.{name}" for name in re.findall(r"\w+", names))]
    lines = filter(None, map(str.rstrip, code.splitlines()))
    return "\n".join(lines).encode(), list(filter(_file, imports))
