"""`rpinn check`: a problem or a study as rpinn understands it."""

import re
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import sympy as sp

from rpinn.api.fit import weight_count
from rpinn.api.runs import is_study
from rpinn.base.document import Document, dotted
from rpinn.base.settings import resolve_settings
from rpinn.formats.documents import read_document
from rpinn.network.engine import engine_name
from rpinn.problem.definition import Problem
from rpinn.problem.domain import Region
from rpinn.problem.read import ProblemFile
from rpinn.problem.reference import ColeHopf, Exact
from rpinn.sample.methods import DEFAULT_METHOD
from rpinn.solver.run import Run
from rpinn.study.read import read_study, single_run

_WIDEST = 160  # characters of an expression
_MOST_RUNS = 40


def check(file: Path) -> None:
    if lists_runs := is_study(read_document(file)):
        study = read_study(file)
        print(f"Study {study.name}: {len(study.runs)} run(s), with results in {study.folder}\n")
    else:
        study = single_run(file, DEFAULT_METHOD, 0, ({}, Document(file, {}), ()))
    for name, problem in study.problems.items():
        runs = [run for run in study.runs if run.problem == name]
        print(f"Problem {name}")
        last = ""
        for title, text in (
            *_describe(problem),
            *_describe_runs(problem.problem, runs, lists_runs),
        ):
            print(f"  {title if title != last else '':<14} {text}")
            last = title
        print()
    warnings = [w for problem in study.problems.values() for w in problem.problem.warnings]
    for warning in warnings:
        print(f"warning: {warning}")
    print(f"{file} is valid" + (f", with {len(warnings)} warning(s)." if warnings else "."))


def _describe(file: ProblemFile) -> Iterator[tuple[str, str]]:
    problem, domain = file.problem, file.problem.domain
    sides = zip(domain.coordinates, domain.bounds, strict=True)
    yield "domain", ", ".join(f"{name} in [{low:g}, {high:g}]" for name, (low, high) in sides)
    if mesh := domain.mesh:
        parts = f"; boundary parts: {', '.join(mesh.parts)}" if mesh.parts else ""
        yield "mesh", f"{len(mesh.cells):,} cells, {len(mesh.vertices):,} vertices{parts}"
    if domain.periodic:
        yield "periodic", ", ".join(domain.coordinates[axis] for axis in domain.periodic)
    yield "unknowns", ", ".join(problem.unknowns)
    moving = {parameter.name: parameter for parameter in problem.parameters}
    for name, value in problem.constants.items():
        if name not in moving:
            yield "parameters", f"{name} = {_formula(value)}"
        elif moving[name].learned:
            yield "parameters", f"{name} is learned, from the guess {moving[name].value:g}"
        else:
            parameter = moving[name]
            yield "parameters", f"{name} = {parameter.value:g}, continued from {parameter.start:g}"
    for term in problem.terms:
        if term.points is not None:
            yield "data", f"{len(term.points):,} measurements of {term.place}"
            continue
        place = f"{term.place}:  " if term.region else ""
        yield from ((term.kind, f"{place}{_formula(r)} = 0") for r in term.residuals)
    for piece in _pieces(problem.free_boundary) if problem.free_boundary else ["none"]:
        yield "free boundary", piece
    yield "reference", _reference(file)


def _formula(expression: sp.Expr) -> str:
    short = {number: sp.Float(number, 6) for number in expression.atoms(sp.Float)}
    text = sp.sstr(expression.xreplace(short), full_prec=False).replace("**", "^")
    text = re.sub(r"\bn\[(\w+)\]", r"n_\1", text)  # the normal, as a problem file writes it
    return text if len(text) <= _WIDEST else f"{text[: _WIDEST // 2]} ... {text[-_WIDEST // 2 :]}"


def _pieces(free: Region) -> Iterator[str]:
    """The boundary without a condition: a box's by its faces, a mesh's by its named parts."""
    domain, corners = free.domain, free.corners
    space = domain.coordinates[: domain.space_dimension]
    if domain.mesh is None:
        pieces = {
            f"{name} = {end:g}": np.isclose(
                corners[:, :, axis], end, 0, 1e-9 * domain.extent[axis]
            ).all(axis=1)
            for axis, name in enumerate(space)
            for end in domain.bounds[axis]
        }
    else:
        pieces, own = {}, [frozenset(map(tuple, facet)) for facet in corners.tolist()]
        for name, facets in domain.mesh.parts.items():
            named = {frozenset(map(tuple, f)) for f in domain.mesh.vertices[facets].tolist()}
            pieces[name] = np.array([facet in named for facet in own])
    pieces["unnamed facets"] = ~np.any([np.zeros(len(corners), bool), *pieces.values()], axis=0)
    for name, chosen in pieces.items():
        if chosen.any():
            ends = zip(space, corners[chosen].min((0, 1)), corners[chosen].max((0, 1)), strict=True)
            spans = [f"{c} in [{low:g}, {high:g}]" for c, low, high in ends if low < high]
            yield name + (f", within {', '.join(spans)}" if spans else "")


def _reference(file: ProblemFile) -> str:
    if file.reference is None:
        return "none"
    if isinstance(file.reference, Exact):
        return "; ".join(f"{u} = {_formula(e)}" for u, e in file.reference.solution.items())
    if isinstance(file.reference, ColeHopf):
        return f"Cole-Hopf, with viscosity {file.reference.viscosity:g}"
    return f"the table {file.document.content['reference']}"


def _describe_runs(
    problem: Problem, runs: list[Run], lists_runs: bool
) -> Iterator[tuple[str, str]]:
    settings = runs[0].settings
    network, training = settings.network, settings.training
    first = _flat(settings.model_dump())
    yield (
        "network",
        (
            f"{network.depth} x {network.width} {network.activation}, "
            f"{weight_count(problem, settings):,} weights, {engine_name(problem, settings)} engine"
        ),
    )
    yield (
        "training",
        (
            f"{training.optimizer}, {training.pretrain_steps} steps, then {settings.iterations} x "
            f"{training.steps}; {settings.points.background:,} background and "
            f"{settings.points.adaptive:,} adaptive points"
        ),
    )
    if changed := _differences(first, _flat(resolve_settings().model_dump())):
        yield "not default", changed
    for run in runs[:_MOST_RUNS] if lists_runs else []:
        changed = _differences(_flat(run.settings.model_dump()), first)
        yield "runs", f"{run.method}, seed {run.seed}" + (f", with {changed}" if changed else "")
    if len(runs) > _MOST_RUNS:
        yield "runs", f"and {len(runs) - _MOST_RUNS:,} more"


def _flat(settings: dict[str, object]) -> dict[str, object]:
    return {name: value for name, _, value in dotted(settings, ())}


def _differences(settings: dict[str, object], others: dict[str, object]) -> str:
    return ", ".join(f"{k}={str(v).lower()}" for k, v in settings.items() if v != others[k])
