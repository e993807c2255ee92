"""`rpinn check`: a problem or a study as rpinn understands it."""

import re
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path

import numpy as np
import sympy as sp

from rpinn.api.runs import is_study
from rpinn.base.arrays import Floats
from rpinn.base.document import Document, flattened
from rpinn.base.settings import Settings, resolve_settings
from rpinn.formats.documents import read_document
from rpinn.problem.definition import Problem
from rpinn.problem.geometry.domain import Region
from rpinn.problem.outputs.reductions import Quantity, reductions_in
from rpinn.problem.reading.read import ProblemFile
from rpinn.problem.reference import ColeHopf, Exact
from rpinn.problem.statement import part_names
from rpinn.sample.methods import DEFAULT_METHOD
from rpinn.solver.run import Run
from rpinn.study.read import read_study, single_run
from rpinn.view.page.wording import moving_parameters

_WIDEST = 160  # characters of an expression
_MOST_LINES = 40

Lines = Iterator[tuple[str, str]]
"""Each line of a description, after its title."""


def check(file: Path) -> None:
    if lists_runs := is_study(read_document(file)):
        study = read_study(file)
        print(f"Study {study.name}: {len(study.runs)} run(s), with results in {study.folder}\n")
    else:
        study = single_run(file, DEFAULT_METHOD, 0, ({}, Document(file, {}), ()))
    for name, problem in study.problems.items():
        runs, last = [run for run in study.runs if run.problem == name], ""
        print(f"Problem {name}")
        for title, text in (*_describe(problem), *_runs(runs, lists_runs)):
            print(f"  {title if title != last else '':<14} {text}")
            last = title
        print()
    if lists_runs and "\N{REPLACEMENT CHARACTER}" in file.read_text("utf-8", "replace"):
        print(f"warning: `rpinn run` reads {file}, but `snakemake --configfile` needs UTF-8.")
    print(f"{file} is valid.")


def _describe(file: ProblemFile) -> Lines:
    problem = file.problem
    yield from _domain(problem)
    yield from _names(problem)
    yield from _terms(problem)
    for piece in _pieces(problem.axis):
        yield "axis", f"{piece}: it needs no condition"
    for piece in list(_pieces(problem.free_boundary)) or ["none"]:
        yield "free boundary", piece
    yield from (("outputs", _output(output)) for output in problem.outputs.values())
    yield "reference", _reference(file)
    yield from (("notes", note) for note in problem.notes)


def _reference(file: ProblemFile) -> str:
    if isinstance(reference := file.reference, Exact):
        return "; ".join(f"{u} = {_formula(e)}" for u, e in reference.solution.items())
    if isinstance(reference, ColeHopf):
        return f"Cole-Hopf, with viscosity {reference.ranged or f'{reference.viscosity:g}'}"
    return f"the table {file.document.content['reference']}" if reference else "none"


def _domain(problem: Problem) -> Lines:
    domain, content = problem.domain, problem.statement.content
    yield "domain", _spans(domain.coordinates, domain.bounds)
    if system := content.get("coordinates"):
        yield "coordinates", f"{system}; integrals have the weight {_formula(problem.measure)}"
    for key in ("within", "without"):
        yield from ((key, f"{name}: {test}") for name, test in content.get(key, {}).items())
    if mesh := domain.mesh:
        parts = f"; boundary parts: {', '.join(mesh.parts)}" if mesh.parts else ""
        groups = f"; groups in use: {', '.join(mesh.groups)}" if mesh.groups else ""
        yield "mesh", f"{len(mesh.cells):,} cells, {len(mesh.vertices):,} vertices{parts}{groups}"
    if domain.periodic:
        yield "periodic", ", ".join(content["periodic"])
    if materials := problem.materials:
        for m, name in enumerate(materials.names):
            box = _spans(domain.coordinates, materials.bounds[m], 3)
            yield "regions", f"{name}: {100 * materials.shares[m]:.3g}% of the domain, within {box}"


def _names(problem: Problem) -> Lines:
    content = problem.statement.content
    yield "unknowns", ", ".join(problem.unknowns)
    for name in content.get("complex", ()):
        yield "unknowns", "{} = {} + 1j*{}".format(name, *part_names(name))
    for name, test in content.get("only", {}).items():
        yield "unknowns", f"{name} exists only where {test}, and is 0 elsewhere"
    for name, value in problem.constants.items():
        if name not in problem.scope.moving:
            yield "parameters", f"{name} = {_formula(value)}"
    yield from (("parameters", line) for line in moving_parameters(problem))
    for name, entry in content.get("tables", {}).items():
        lookup = sp.S(problem.scope.named(name)).lookup
        values, spans = lookup.arrays["values"], _spans(entry["of"], lookup.spans)
        size = " x ".join(f"{count:,}" for count in values.shape)
        size += " scattered" * ("points" in lookup.arrays) + f" rows, {entry['interpolation']}"
        yield "tables", f"{name} from {values.min():g} to {values.max():g}, for {spans}; {size}"


def _terms(problem: Problem) -> Lines:
    yield from (("equations", f"{_formula(r, problem)} = 0") for r in problem.equations.residuals)
    for number, position, strength in problem.point_loads[:_MOST_LINES]:
        source = f"{_formula(-strength)} at {problem.variables.describe(position)}"
        yield "equations", f"equation {number + 1} has a point source of {source}"
    for number, (stored, _) in enumerate(problem.balances if problem.domain.has_time else (), 1):
        if stored != 0:
            kept = _formula(stored, problem)
            yield "equations", f"equation {number} keeps {kept} continuous in time"
    kinds = ("interfaces", "conditions", "data")
    for term in sorted((*problem.terms[1:], *problem.pins), key=lambda t: kinds.index(t.kind)):
        for row in term.residuals:
            if term.points is not None:
                noise = f", with noise {n:g}" if (n := problem.noise.get(term.place)) else ""
                yield term.kind, f"{len(term.points):,} measurements of {term.place}{noise}"
            elif term.sides and (materials := problem.materials):
                near, far = (_formula(row.xreplace(materials.indicators(m))) for m in term.sides)
                both = f"{near} on the first side = {far} on the second"
                yield term.kind, f"{term.place}:  {f'no jump in {near}' if near == far else both}"
            else:
                yield term.kind, f"{term.place}:  {_formula(row, problem)} = 0"
    yield from (("constraints", f"{_formula(c.components[0])} = 0") for c in problem.constraints)


def _output(output: Quantity) -> str:
    over = f"over {', '.join(output.over)}" if output.over else "a number"
    kind = "a field" if output.is_field else over
    if output.shape:
        kind += f", with {' x '.join(map(str, output.shape))} components"
    if any(symbol.reduction.within != 1 for symbol in reductions_in(*output.components)):
        kind += "; its test selects a part of the domain, not of the boundary"
    return f"{output.name} = {', '.join(map(_formula, output.components))}: {kind}"


def _pieces(region: Region | None) -> Iterator[str]:
    """Name a part of the boundary: a box's by its faces, and a mesh's by its named parts."""
    if region is None:
        return
    domain, corners, pieces = region.domain, region.corners, {}
    space = domain.coordinates[: domain.space_dimension]
    if domain.mesh is None:
        for axis, end in np.ndindex(len(space), 2):
            face = f"{space[axis]} = {domain.bounds[axis, end]:g}"
            pieces[face] = domain.on_face(corners, axis, end)
    else:
        for name, facets in domain.mesh.parts.items():
            named = set(_unordered(domain.mesh.vertices[facets]))
            pieces[name] = np.array([facet in named for facet in _unordered(corners)])
    rest = "shapes" if domain.is_shaped and not domain.has_mesh else "unnamed facets"
    pieces[rest] = ~np.any([np.zeros(len(corners), bool), *pieces.values()], axis=0)
    for name in (name for name, chosen in pieces.items() if chosen.any()):
        ends = corners[pieces[name]].min((0, 1)), corners[pieces[name]].max((0, 1))
        spans = [f"{x} in [{a:g}, {b:g}]" for x, a, b in zip(space, *ends, strict=True) if a < b]
        yield name + (f", within {', '.join(spans)}" if spans else "")


def _unordered(facets: Floats) -> Iterable[frozenset[tuple[float, ...]]]:
    return (frozenset(map(tuple, corners)) for corners in facets.tolist())


def _runs(runs: list[Run], lists_runs: bool) -> Lines:
    settings = runs[0].settings
    # A fixed number of steps has no budget by default.
    defaults = _flat(resolve_settings()) | ({} if settings.budget else {"budget": None})
    yield "settings", _changes(settings, defaults) or "the defaults"
    for run in runs[:_MOST_LINES] if lists_runs else []:
        changed = _changes(run.settings, _flat(settings))
        yield "runs", f"{run.method}, seed {run.seed}" + (f", with {changed}" if changed else "")
    if len(runs) > _MOST_LINES:
        yield "runs", f"and {len(runs) - _MOST_LINES:,} more"


def _flat(settings: Settings) -> dict[str, object]:
    return flattened(settings.model_dump(exclude={"automatic"}))


def _changes(settings: Settings, others: dict[str, object]) -> str:
    return ", ".join(f"{k}={str(v).lower()}" for k, v in _flat(settings).items() if v != others[k])


def _spans(names: Sequence[str], bounds: Floats, digits: int = 6) -> str:
    sides = zip(names, bounds, strict=False)
    return ", ".join(f"{name} in [{a:.{digits}g}, {b:.{digits}g}]" for name, (a, b) in sides)


def _formula(expression: sp.Expr, problem: Problem | None = None) -> str:
    """Spell an expression as a problem file would. With the problem, name its materials."""
    short = {number: sp.Float(number, 6) for number in expression.atoms(sp.Float)}
    text = sp.sstr(expression.xreplace(short), full_prec=False).replace("**", "^")
    text = re.sub(r"\bn\[(\w+)\]", r"n_\1", text)
    if problem and (materials := problem.materials):
        for symbol, holds in materials.values(np.arange(materials.count)).items():
            regions = " or ".join(materials.names[m] for m in np.flatnonzero(holds))
            text = text.replace(f"{symbol} > 0", regions)
    return text if len(text) <= _WIDEST else f"{text[: _WIDEST // 2]} ... {text[-_WIDEST // 2 :]}"
