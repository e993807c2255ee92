"""Modules that have moved since a release can still be imported by their old names."""

import sys
from importlib import import_module
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any

# Old names and new ones. The rest of the package `estimate` is in `assess`.
_MOVED = {
    **{name: f"base.{name}" for name in ("arrays", "errors", "files", "settings", "threads")},
    **{name: f"solver.{name}" for name in ("continuation", "course", "progress", "run")},
    **{name: f"solver.{name}" for name in ("solution", "stages")},
    **{f"commands.{name}": f"cli.{name}" for name in ("check", "init", "predict", "solve")},
    **{f"mesh.{name}": f"formats.mesh.{name}" for name in ("cells", "check", "gmsh", "read")},
    **{f"problem.{n}": f"formats.{n}" for n in ("table_header", "table_numbers", "tables")},
    "commands": "study.bundle",
    "documents": "formats.documents",
    "estimate": "assess",
    "estimate.indicator": "recovery.estimate",
    "estimate.recovery": "recovery.eta",
    "inverse": "assess.standard_errors",
    "mesh.formats": "formats.mesh.others",
    "scoring": "evaluate.scoring",
    "study.faults": "base.errors",
    "study.fit": "api.fit",
    "text": "formats.text",
}


class _Finder:
    def find_spec(self, name: str, *_: Any) -> ModuleSpec | None:
        old = name.removeprefix("rpinn.")
        new = _MOVED.get(old, old.replace("estimate.", "assess.", old.startswith("estimate.")))
        if old == name or new == old:
            return None
        return ModuleSpec(name, self, loader_state=f"rpinn.{new}")  # type: ignore[arg-type]

    def create_module(self, spec: ModuleSpec) -> None:
        return None

    def exec_module(self, module: ModuleType) -> None:
        assert module.__spec__ is not None
        new = import_module(module.__spec__.loader_state)
        if module.__name__ in ("rpinn.commands", "rpinn.estimate", "rpinn.estimate.error"):
            vars(module).update({k: v for k, v in vars(new).items() if k.isupper()}, __path__=[])
        else:
            sys.modules[module.__name__] = new


def install() -> None:
    sys.meta_path.append(_Finder())
