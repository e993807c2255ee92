"""From a problem and a caller's choices to a run, whose faults are found before any job."""

import logging
import math
import numbers
import os
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

from rpinn.base.document import Document
from rpinn.base.errors import InputError, SolveError, suggestion
from rpinn.base.settings import Layer, Settings, assignments, resolve_settings
from rpinn.correct.stage import has_correction
from rpinn.formats.documents import read_document
from rpinn.network.engine import obstacle_to_fused
from rpinn.network.model import count_weights, layer_sizes
from rpinn.problem.definition import Problem
from rpinn.problem.geometry.domain import domain_mesh
from rpinn.problem.reading.read import ProblemFile, problem_of
from rpinn.sample.methods import DEFAULT_METHOD, METHODS
from rpinn.solver.run import Run

log = logging.getLogger("rpinn")

MAX_SEED = 2**32 - 1
MAX_CELLS = MAX_POINTS = 5_000_000
MAX_WEIGHTS = 10_000_000
_NO_ELEMENTS = (
    "no finite elements serve this problem as it is written, and the network alone takes minutes "
    "for a few digits. They need a system of the second order, an obstacle g written as a spring "
    "K*max(g - u, 0), and the name t for a coordinate along which the solution evolves."
)


def is_study(document: Document) -> bool:
    keys = set(document.content)
    return "equations" not in keys and bool(keys & {"problems", "methods", "seeds", "include"})


def lone_run(
    problem: Path | Document, method: Any, seed: Any, given: Layer
) -> tuple[ProblemFile, Run]:
    """The run's folder is the current one."""
    document = problem if isinstance(problem, Document) else read_document(problem)
    if is_study(document):
        remedy = f"Run `rpinn run {document.path}`."
        raise document.error([], f"this is a study, not a problem. {remedy}")
    path, source, file = document.path, given[1], problem_of(document)
    method, seed = method_name(method, source, ()), seed_number(seed, source, ())
    settings = fitted_settings(file, method, given)
    built = file.problem
    if built.domain.space_dimension in (2, 3) and not (built.has_data or has_correction(built)):
        log.warning("%s: %s", path, _NO_ELEMENTS)
    return file, Run(path.stem, path.absolute(), method, seed, settings, Path())


def method_name(name: Any, document: Document, keys: Sequence[str | int]) -> str:
    if (word := str(name).lower().replace("-", "_")) not in METHODS:
        advice = suggestion(word, METHODS)
        raise document.error(keys, f"'{str(name)[:60]}' is not a method. {advice}")
    return word


def seed_number(seed: Any, document: Document, keys: Sequence[str | int]) -> int:
    is_whole = isinstance(seed, numbers.Integral) and not isinstance(seed, bool)
    if not is_whole or not 0 <= seed <= MAX_SEED:
        message = f"a seed is a whole number from 0 to {MAX_SEED}, not {str(seed)[:60]!r}."
        raise document.error(keys, message)
    return int(seed)


def fitted_settings(
    file: ProblemFile, method: str, *layers: Layer, is_compared: bool = False
) -> Settings:
    """The problem's own settings under these layers, refused unless they suit the problem.

    is_compared: whether the run is one of a study that compares several methods.
    """
    layers = ((file.settings, file.document, ("settings",)), *layers)
    settings = resolve_settings(*layers)
    given = [(name, document, keys) for name, _, document, keys in assignments(*layers)]
    for names, message in _faults(file.problem, method, settings, {name for name, *_ in given}):
        origins = [(document, keys) for name, document, keys in given if name in names.split()]
        document, at = origins[-1] if origins else (file.document, ())
        raise document.error(at, f"for {file.document.path.stem}, {message}")
    answer = settings.answer or _default_answer(file.problem, method, settings, is_compared)
    return settings.model_copy(update={"answer": answer})


def _default_answer(problem: Problem, method: str, settings: Settings, is_compared: bool) -> str:
    """A run that studies the network, or that only a network can serve, is left uncorrected."""
    if problem.needs_elements:
        return "corrected"
    if is_compared or method != DEFAULT_METHOD or not settings.automatic:
        return "network"
    return "network" if problem.has_data or _obstacle_to_correction(problem) else "corrected"


def _obstacle_to_correction(problem: Problem) -> str | None:
    if problem.family:
        return (
            "a family is corrected one design at a time. Remove `answer: corrected`, and use "
            "`rpinn predict --corrected` or `solution(points, corrected=True)` afterwards"
        )
    if not has_correction(problem):
        return "no finite elements serve this problem. Set `answer` to network"
    return None


def refuse_absent_device(settings: Settings) -> None:
    """Only for a run on this machine: a study's jobs may go to nodes that have other devices."""
    if settings.training.device != "cpu":
        from rpinn.network.torch_engine import require_device

        try:
            require_device(settings.training.device)
        except SolveError as error:
            raise InputError(str(error)) from None


def weight_count(problem: Problem, settings: Settings) -> int:
    network = settings.network
    return count_weights(layer_sizes(problem.statement, network.depth, network.width))


def gauss_newton_bytes(weights: int) -> int:
    """The memory of J^T J, its damped copy, and the sums from which it is made."""
    return 4 * 8 * weights**2


def point_count(method: str, settings: Settings) -> int:
    """About the most points on which the run will train."""
    points = settings.points
    rounds = settings.iterations if METHODS[method].accumulates else 1
    return points.background + rounds * points.adaptive + (points.conditions or 0)


def cell_count(problem: Problem, method: str, settings: Settings) -> int:
    """About the most cells that the estimator's mesh will have."""
    domain, cells = problem.domain, settings.mesh.cells
    if not domain.has_mesh:
        return 0
    d = domain.space_dimension if domain.mesh else domain.dimension
    in_file = len(domain.mesh.cells) if domain.mesh else 0
    asked = cells**d * math.factorial(d) if cells else 0
    return max(in_file, asked, METHODS[method].refined_cells(settings))


def _faults(
    problem: Problem, method: str, settings: Settings, given: set[str]
) -> Iterator[tuple[str, str]]:
    """The settings at fault, of which the last to be given gets the blame, and the message."""
    training, weights = settings.training, weight_count(problem, settings)
    memory = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
    if training.optimizer == "gauss_newton" and gauss_newton_bytes(weights) > memory:
        message = (
            f"the network has {weights:,} weights, so Gauss-Newton needs "
            f"{gauss_newton_bytes(weights) / 1e9:,.0f} GB of memory, and this machine has "
            f"{memory / 1e9:.0f}. Lower network.width or network.depth, or set "
            "training.optimizer to lbfgs."
        )
        yield "network.width network.depth training.optimizer", message
    if weights > MAX_WEIGHTS:
        message = f"the network has {weights:,} weights; the limit is {MAX_WEIGHTS:,}."
        yield "network.width network.depth", f"{message} Lower network.width or network.depth."
    if training.engine == "fused" and (obstacle := obstacle_to_fused(problem, settings)):
        message = f"the fused engine cannot serve, since {obstacle}. Set training.engine to auto."
        yield "training.engine", message
    if (points := point_count(method, settings)) > MAX_POINTS:
        message = f"training would use {points:,} points; the limit is {MAX_POINTS:,}. Use fewer."
        yield "points.background points.adaptive points.conditions", message
    if (cells := cell_count(problem, method, settings)) > MAX_CELLS:
        message = f"the estimator's mesh would have {cells:,} cells; the limit is {MAX_CELLS:,}."
        advice = "Lower mesh.cells, which counts along one side, or points.adaptive."
        yield "mesh.cells points.adaptive", f"{message} {advice}"
    epsilon, uses_recad = settings.recad.epsilon, "recad" in METHODS[method].reads
    # The mesh is built only where the rough count of its cells leaves a doubt.
    if uses_recad and "recad.epsilon" in given and problem.domain.has_mesh and epsilon * cells <= 1:
        cells = len(domain_mesh(problem.domain, settings.mesh.cells).cells)
        if epsilon * cells <= 1:
            message = f"recad.epsilon must exceed 1/{cells}, one over the number of cells, and"
            yield "recad.epsilon", f"{message} it is {epsilon:g}. Raise it, or raise mesh.cells."
    if settings.tolerance and not settings.error_estimate.enabled:
        message = "`tolerance` needs the error estimate. Remove it, or enable error_estimate."
        yield "tolerance error_estimate.enabled", message
    is_uncorrected = settings.answer == "network" or problem.has_data
    if problem.needs_elements and (is_uncorrected or _obstacle_to_correction(problem)):
        remedy = ". Use `answer: corrected`, with no range and no data, or smooth"
        if not has_correction(problem):
            remedy = ", which does not serve these equations. Write them as a system of the second "
            remedy += "order, or smooth"
        message = (
            f"{problem.needs_elements} is solved only by the finite-element correction{remedy} it: "
            "a narrow Gaussian for delta, tanh for a jump."
        )
        yield "answer", message
    if settings.answer == "corrected" and (obstacle := _obstacle_to_correction(problem)):
        yield "answer", f"the answer cannot be corrected: {obstacle}."
    bounds = dict(zip(problem.domain.coordinates, problem.domain.bounds, strict=True))
    if any(section.keys() == bounds.keys() for section in settings.plots.sections):
        yield "plots.sections", "a section that fixes every coordinate is no line. Leave one free."
    for name, value in (item for section in settings.plots.sections for item in section.items()):
        if name not in bounds:
            yield "plots.sections", f"'{name}' is not a coordinate. {suggestion(name, bounds)}"
        elif not bounds[name][0] <= value <= bounds[name][1]:
            yield "plots.sections", f"{name} = {value:g} misses the domain. Move that section."
