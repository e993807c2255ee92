"""Read and validate a study file: its problems, and the runs that it asks for."""

import logging
import math
import os
import re
import unicodedata
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from difflib import get_close_matches
from itertools import chain, product
from operator import attrgetter
from pathlib import Path
from typing import Any, NamedTuple

from rpinn.api.runs import fitted_settings, lone_run, method_name, seed_number
from rpinn.base.document import Document, Keys, dotted
from rpinn.base.errors import suggestion
from rpinn.base.settings import Layer, Settings, resolve_settings
from rpinn.formats.documents import read_document
from rpinn.problem.reading.read import ProblemFile, read_problem
from rpinn.sample.methods import DEFAULT_METHOD, METHODS
from rpinn.solver.run import Run
from rpinn.study.plan.plan import RESULTS
from rpinn.view.tables.published import read_published

log = logging.getLogger("rpinn")

KEYS = "name include problems methods seeds settings overrides sweep published".split()  # noqa: SIM905
DEFAULT_STUDY = Path("config", "config.yaml")
MAX_INCLUDES = 10
MAX_RUNS = 20_000

_FOLDER_NAME = re.compile(r"\w([\w .-]{0,98}[\w-])?")


@dataclass(frozen=True, eq=False)
class Study:
    name: str
    folder: Path
    problems: dict[str, ProblemFile]
    runs: list[Run]
    published: Path | None = None  # a table of others' errors, to set beside these runs'


def read_study(path: Path, replacements: Mapping[str, Any] | None = None) -> Study:
    """`replacements` take the place of the file's top-level entries."""
    document = _read(path)
    document.content.update(replacements or {})
    documents, name = _chain(document), _study_name(document)

    def giving(key: str) -> Document:
        return next((each for each in documents if key in each.content), document)

    methods = _listed(giving("methods"), ("methods",), method_name) or [DEFAULT_METHOD]
    seeds = _listed(giving("seeds"), ("seeds",), seed_number) or [0]
    paths, variants = _problem_paths(giving("problems")), _sweep(giving("sweep"))
    overrides = [override for each in reversed(documents) for override in _overrides(each, paths)]
    if (count := math.prod(map(len, (paths, methods, variants, seeds)))) > MAX_RUNS:
        raise document.error([], f"this makes {count:,} runs; the limit is {MAX_RUNS:,}. Split it.")

    problems, runs = {problem: read_problem(file) for problem, file in paths.items()}, []
    for problem, file in problems.items():
        # Methods are compared at equal counts of steps, unless somebody asks for a tolerance.
        is_fixed = len(methods) > 1 and "tolerance" not in (file.settings or {})
        usual: Layer = ({"tolerance": None} if is_fixed else {}, giving("methods"), ("methods",))
        for method in methods:
            for (label, variant), seed in product(_for_method(variants, method).items(), seeds):
                layers = [usual, *_matching(overrides, problem, method, seed)]
                layers += [choice.layer for choice in variant]
                settings = fitted_settings(file, method, *layers, is_compared=len(methods) > 1)
                swept = {choice.name: attrgetter(choice.name)(settings) for choice in variant}
                folder = RESULTS / name / problem / method / label / f"seed_{seed}"
                runs.append(Run(problem, paths[problem], method, seed, settings, folder, swept))
    try:
        os.fsencode(names := ", ".join([name, *problems]))
    except UnicodeEncodeError:
        fault = f"this locale cannot name the folders {names!a}."
        raise document.error([], f"{fault} Set PYTHONUTF8=1, or use a UTF-8 locale.") from None
    return Study(name, RESULTS / name, problems, runs, _published(giving("published"), paths, runs))


def single_run(path: Path, method: Any, seed: Any, given: Layer) -> Study:
    """The study of one run that `solve` makes. Its folder, and the run's, is the current one."""
    file, run = lone_run(path, method, seed, given)
    return Study(run.problem, Path(), {run.problem: file}, [run])


def _chain(document: Document) -> list[Document]:
    """The study, the one that it includes, and so on."""
    documents = [document]
    while True:
        if "equations" in document.content:
            advice = f"Run `rpinn solve {document.path.name} --out DIR`, or list it in `problems`."
            raise document.error([], f"this is a problem, not a study. {advice}")
        _only(document, document.content, KEYS, ())
        if (entry := document.content.get("include")) is None:
            return documents
        path = _path(entry, document, ["include"])
        if any(path.samefile(each.path) for each in documents):
            raise document.error(["include"], f"{entry} would include itself. Remove this line.")
        if len(documents) > MAX_INCLUDES:
            message = f"studies include each other over {MAX_INCLUDES} deep. Join some."
            raise document.error(["include"], message)
        documents.append(document := _read(path))


def _read(path: Path) -> Document:
    """The file, under the short path that its messages should show."""
    return read_document(path.relative_to(Path.cwd()) if path.is_relative_to(Path.cwd()) else path)


def _only(document: Document, entries: Mapping[str, Any], known: Sequence[str], keys: Keys) -> None:
    for key in entries:
        if key not in known:
            is_setting = key.partition(".")[0] in Settings.model_fields
            advice = "Put it under `settings`." if is_setting else suggestion(key, known)
            raise document.error((*keys, key), f"'{key}' is not known here. {advice}")


def _listed(
    document: Document, keys: Keys, read: Callable[[Any, Document, Keys], Any]
) -> list[Any]:
    """One value or a list of different ones, each through `read`; empty if the entry is absent."""
    entry: Any = document.content
    for key in keys:
        entry = entry.get(key) if isinstance(entry, dict) else entry[key]
    if entry is None:
        return []
    if entry == []:
        raise document.error(keys, f"`{keys[-1]}` is empty. List at least one.")
    values: dict[Any, None] = {}
    for number, item in enumerate(entry if isinstance(entry, list) else [entry]):
        if (value := read(item, document, (*keys, number))) in values:
            raise document.error((*keys, number), f"{item} is in `{keys[-1]}` twice. Keep one.")
        values[value] = None
    return list(values)


def _study_name(document: Document) -> str:
    name = document.content.get("name")
    name = _as_folder(document.path.stem) if name is None else name
    if type(name) not in (str, int) or not _FOLDER_NAME.fullmatch(_composed(name)):
        raise document.error(
            ["name"],
            f"{str(name)[:60]!r} cannot name a folder. Start with a letter or a digit, and go on "
            "with at most 100 letters, digits, spaces, '_', '-' or '.'.",
        )
    return _composed(name)


def _composed(name: Any) -> str:
    """macOS writes an accented letter as two characters."""
    return unicodedata.normalize("NFC", str(name))


def _as_folder(stem: str) -> str:
    return re.sub(r"[^\w .-]|^\W|[ .]$", "_", _composed(stem)[:100])


def _published(document: Document, paths: dict[str, Path], runs: list[Run]) -> Path | None:
    """The table may list more than the study runs, so only a likely slip gets a warning."""
    if (entry := document.content.get("published")) is None:
        return None
    table = read_published(path := _path(entry, document, ["published"]))
    real = {"problem": _neighbours(paths.values()), "method": set(METHODS)}
    for column, name in table.unmatched(runs):
        ours = {getattr(run, column).lower(): getattr(run, column) for run in runs}
        if name not in real[column] and (near := get_close_matches(name.lower(), ours, n=1)):
            place = f"{path}, line {table.lines[column, name]}"
            fault = f"no run has the {column} '{name}', so its figures stand beside none of ours"
            log.warning("%s: %s. Did you mean '%s'?", place, fault, ours[near[0]])
    return path


def _neighbours(paths: Iterable[Path]) -> set[str]:
    """The names that the YAML files in the folders of these would have as problems."""
    return {_as_folder(file.stem) for path in paths for file in path.parent.glob("*.y*ml")}


def _path(entry: Any, document: Document, keys: Sequence[str | int]) -> Path:
    if not isinstance(entry, str):
        raise document.error(keys, f"the path of a file should stand here, not {str(entry)[:60]}.")
    spellings = [entry, *(unicodedata.normalize(form, entry) for form in ("NFC", "NFD"))]
    paths = [document.path.parent / Path(s.replace("\\", "/")).expanduser() for s in spellings]
    path = next(filter(Path.is_file, paths), paths[0])
    if not path.is_file():
        near = [file.name for file in sorted(path.parent.glob("*.*"))]
        advice = suggestion(path.name, near) if near else "A path is relative to the study file."
        raise document.error(keys, f"there is no file {path}. {advice}")
    return path.absolute()


def _problem_paths(document: Document) -> dict[str, Path]:
    paths: dict[str, Path] = {}
    for number, path in enumerate(_listed(document, ("problems",), _path)):
        # Some file systems take two spellings for one folder.
        if (name := _as_folder(path.stem)).lower() in map(str.lower, paths):
            message = f"two problems are named '{name}' and would share a folder. Rename one file."
            raise document.error(("problems", number), message)
        paths[name] = path
    if not paths:
        raise document.error([], "`problems` is missing. Add, say, `problems: [heat.yaml]`.")
    return paths


def _overrides(document: Document, paths: dict[str, Path]) -> list[tuple[list[Any], Layer]]:
    """The problems, methods and seeds that each layer asks for, and it. `settings` is first."""
    listed = _problem_paths(document) if document.content.get("problems") else {}
    # A problem may be left out of `problems` for a while and keep its override.
    known = {*paths, *listed, *_neighbours([*paths.values(), *listed.values()])}

    def problem_name(name: Any, document: Document, keys: Keys) -> str:
        if (name := _composed(name)) not in known:
            raise document.error(keys, f"no problem is named '{name}'. {suggestion(name, paths)}")
        return name

    readers = {"problem": problem_name, "method": method_name, "seed": seed_number}
    entries = document.content.get("overrides") or []
    if not isinstance(entries, list) or not all(isinstance(e, dict) for e in entries):
        message = "`overrides` takes a list of entries like `- {method: fi, settings: {...}}`."
        raise document.error(["overrides"], message)
    layer: Layer = document.content.get("settings", {}), document, ("settings",)
    overrides: list[tuple[list[Any], Layer]] = [([[], [], []], layer)]
    for number, entry in enumerate(entries):
        _only(document, entry, (*readers, "settings"), keys := ("overrides", number))
        layer = entry.get("settings"), document, (*keys, "settings")
        resolve_settings(layer)  # even one that matches no run
        overrides.append(([_listed(document, (*keys, k), readers[k]) for k in readers], layer))
    return overrides


def _matching(overrides: list[tuple[list[Any], Layer]], *run: Any) -> Iterator[Layer]:
    """The layers for the run of this problem, method and seed. An empty list matches any."""
    for wanted, layer in overrides:
        if all(value in values for value, values in zip(run, wanted, strict=True) if values):
            yield layer


class Choice(NamedTuple):
    """One value of one swept setting. A variant is a tuple of them."""

    name: str
    label: str
    layer: Layer


def _sweep(document: Document) -> list[tuple[Choice, ...]]:
    """A mapping stands for all combinations of its values, and a list for those of each item."""
    sweep = document.content.get("sweep") or {}
    grids: dict[Keys, Any] = {("sweep",): sweep}
    if isinstance(sweep, list):
        grids = {("sweep", number): grid for number, grid in enumerate(sweep)}
    variants: list[tuple[Choice, ...]] = []
    for keys, grid in grids.items():
        if not isinstance(grid, dict):
            message = "`sweep` takes entries such as `mesh.cells: [10, 50]`, or a list of such."
            raise document.error(keys, message)
        axes = [_axis(document, *entry) for entry in dotted(grid, keys) if entry[2] != {}]
        if len(variants) + math.prod(map(len, axes)) > MAX_RUNS:
            raise document.error(keys, f"this makes over {MAX_RUNS:,} combinations. Sweep less.")
        if sum(1 + max(len(choice.label.encode()) for choice in axis) for axis in axes) > 256:
            raise document.error(keys, "this is too long for a folder's name. Sweep less.")
        for choice in chain(*axes):
            resolve_settings(choice.layer)  # even one that no method of the study reads
        variants += product(*axes)
    return variants


def _for_method(variants: list[tuple[Choice, ...]], method: str) -> dict[str, list[Choice]]:
    """The different combinations, by their folder, once other methods' own settings are dropped."""
    foreign = {group for other in METHODS.values() for group in other.reads}
    foreign -= {"mesh", "estimator", *METHODS[method].reads}  # every run has an estimator.vtu
    kept: dict[frozenset[str], list[Choice]] = {}
    for variant in variants:
        choices = [choice for choice in variant if choice.name.partition(".")[0] not in foreign]
        kept.setdefault(frozenset(choice.label for choice in choices), choices)
    unswept = "base" if len(kept) > 1 else ""
    return {"+".join(c.label for c in choices) or unswept: choices for choices in kept.values()}


def _axis(document: Document, name: str, keys: Keys, values: Any) -> list[Choice]:
    if values == []:
        raise document.error(keys, f"{name} has no values to sweep. List at least one.")
    choices = []
    for value in values if isinstance(values, list) else [values]:
        text = re.sub(r"[^\w.-]+", "_", "null" if value is None else str(value).lower())
        choices.append(Choice(name, f"{name}={text.strip('_')}", ({name: value}, document, keys)))
    return choices
