"""Digests of rpinn's own code, so that a change to it reruns the jobs that use it."""

import ast
import hashlib
from collections.abc import Iterator
from contextlib import suppress
from functools import cache
from importlib.util import cache_from_source
from pathlib import Path

from rpinn.base.files import write_text

PACKAGE = Path(__file__).parents[2]

# What these decide is in a job's key already, as a setting's value or the problem's digest.
_INERT = {
    "rpinn",
    "rpinn.base.document",
    "rpinn.formats.documents",
    "rpinn.base.errors",
    "rpinn.base.settings",
    "rpinn.formats.text",
}
# A run uses one entry of each of these tables, and names that entry's module itself.
_TABLES = {"rpinn.sample.methods", "rpinn.train.optimizers"}


@cache
def code_digest(*modules: str, alone: tuple[str, ...] = (), without: tuple[str, ...] = ()) -> str:
    """A digest of the modules with all that they import from rpinn, and of those `alone`.

    Imports of the modules in `without` are not followed.
    """
    reached, pending, skipped = set(), list(modules), _INERT.union(without)
    while pending:
        if (name := pending.pop()) not in reached and name not in skipped:
            reached.add(name)
            pending += () if name in _TABLES else _parsed(name)[1]
    return _digest(" ".join(_parsed(name)[0] for name in sorted(reached | set(alone))).encode())


def assets_digest(folder: str) -> str:
    """A digest of the templates and scripts in one of the package's folders."""
    files = [f for f in (PACKAGE / folder).rglob("*.*") if "__pycache__" not in f.parts[-2:]]
    return _digest(b"".join(f.read_bytes() for f in sorted(files) if f.suffix != ".py"))


def _digest(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()


def _file(module: str) -> Path | None:
    base = PACKAGE.joinpath(*module.split(".")[1:])
    return next((f for f in (base / "__init__.py", base.with_suffix(".py")) if f.is_file()), None)


@cache
def _parsed(module: str) -> tuple[str, tuple[str, ...]]:
    """A digest that ignores comments, docstrings and layout; and the module's imports."""
    file = _file(module)
    assert file is not None, f"there is no module {module}"
    # Parsing them all would cost each command most of a second, so keep it as Python keeps a .pyc.
    source, kept = file.read_bytes(), Path(cache_from_source(str(file))).with_suffix(".digest")
    try:
        of, digest, *imports = kept.read_text(encoding="utf-8").split()
    except (OSError, ValueError):
        of = ""
    if of != _digest(source):
        digest, imports = _parse(source)
        with suppress(OSError):
            write_text(kept, " ".join([_digest(source), digest, *imports]))
    return digest, tuple(filter(_file, imports))


def _parse(source: bytes) -> tuple[str, list[str]]:
    tree, imports = ast.parse(source), []
    for node in (tree, *_statements(tree)):
        if isinstance(node, ast.Import):
            imports += [alias.name for alias in node.names]
        elif isinstance(node, ast.ImportFrom):
            imports += [f"{node.module}", *(f"{node.module}.{alias.name}" for alias in node.names)]
        elif isinstance(node, ast.Module | ast.ClassDef | ast.FunctionDef):
            node.body = node.body[ast.get_docstring(node, clean=False) is not None :]
    ours = [name for name in imports if name.partition(".")[0] == "rpinn"]
    return _digest(ast.dump(tree).encode()), ours


def _statements(node: ast.AST) -> Iterator[ast.AST]:
    for child in ast.iter_child_nodes(node):
        if not isinstance(child, ast.expr):
            yield child
            yield from _statements(child)
