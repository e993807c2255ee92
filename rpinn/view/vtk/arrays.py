"""An answer's fields by name, and the files that hold them: solution.vtu and its series."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np

from rpinn.base.arrays import Floats
from rpinn.evaluate.answer import Answer
from rpinn.problem.definition import Problem
from rpinn.problem.field import Field
from rpinn.problem.outputs import quantities
from rpinn.problem.reference import Reference
from rpinn.view.names import series_names
from rpinn.view.vtk.files import Arrays, padded, write_collection, write_mesh
from rpinn.view.vtk.lattice import Places, crossed, instants, values_at
from rpinn.view.vtk.slices import whole_domain, whole_space

_DEFORMATION = 0.12  # the largest displacement, as drawn, over the solid's size
_FRAMES = 20, 6, 200  # steps of time: at least; for each swing of the solution; at most
_DESIGNS = 11  # along each range
_POINTS_AT_ONCE = 2**18


def write_solution(path: Path, answer: Answer, reference: Reference | None) -> None:
    """Write the arrays of a series' frame, and with them the estimated errors."""
    whole, unknowns = whole_domain(field := answer.field()), field.statement.unknowns
    points, frame = whole.places[0], _frame(answer, whole.places, reference)
    arrays = {whole.domain.coordinates[axis]: points[:, axis] for axis in whole.fixed}
    values, rival = np.column_stack([frame[name] for name in unknowns]), answer.rival()
    bound = answer.uniform_error
    if rival or bound is not None:
        errors = values - values_at(rival, whole.places) if rival else 0 * values + bound
        # A network's error has a sign, while of a corrected answer's only the size is known.
        errors, better = (abs(errors), values) if answer.is_corrected else (errors, values - errors)
        arrays |= _named(unknowns, "_estimated_error", errors)
        arrays |= _named(unknowns, "_corrected", better)
    arrays |= {f"{name}_standard_error": x for name, x in standard_errors(answer, points).items()}
    materials = {name: number for number, name in enumerate(material_names(field.problem))}
    write_mesh(path, whole.mesh, arrays | frame, {}, materials)


def write_series(folder: Path, answer: Answer, reference: Reference | None) -> None:
    """Write the series over time, through the modes, and along each range of a family."""
    field = answer.field()
    if not (series := series_names(field.problem)):
        return
    family = field.statement.ranges
    whole = (whole_space if field.statement.domain.space_dimension > 1 else whole_domain)(field)
    places = crossed(whole.places, np.array([[span.at(0.5) for span in family.values()]]))

    def frames(name: str | None) -> Iterator[tuple[float, Arrays, dict[str, float]]]:
        if name is None:
            for mode in answer.modes:
                yield mode.mode_number, _frame(mode, places, None), mode.eigenvalues
            return
        if span := family.get(name):
            steps = span.at(np.linspace(0, 1, _DESIGNS)).clip(*span)
        else:
            steps = instants(field, *_FRAMES)
        # Many frames at once, since a tabulated reference triangulates its table at each call.
        batches = min(len(steps), 1 + len(steps) * len(places[0]) // _POINTS_AT_ONCE)
        for some in np.array_split(steps, batches):
            points, materials = crossed(places, np.empty((len(some), 0)))
            points[:, field.statement.columns.index(name)] = some.repeat(len(places[0]))
            arrays = _frame(answer, (points, materials), reference)
            for j, step in enumerate(some.tolist()):
                yield step, {key: np.split(x, len(some))[j] for key, x in arrays.items()}, {}

    for name, (collection, stem) in series.items():
        files = {}
        for number, (step, arrays, facts) in enumerate(frames(name)):
            files[step] = f"{stem}_{number:02}.vtu"
            write_mesh(folder / files[step], whole.mesh, arrays, {}, facts)
        write_collection(folder / collection, files)


def _frame(answer: Answer, places: Places, reference: Reference | None) -> dict[str, Floats]:
    """Give the unknowns, their true errors, the fields made of them, and the network's own.

    In a clash of names, that of the problem file wins.
    """
    field, unknowns = answer.field(), answer.model.statement.unknowns
    arrays = all_fields(field, places)
    values = np.column_stack([arrays[name] for name in unknowns])
    for name, output in field.problem.outputs.items():
        if output.is_field and output.shape and output.shape[0] <= 3:
            components = np.column_stack([arrays.pop(label) for label in output.labels])
            arrays[name] = padded(components.reshape(-1, *output.shape))
    if moving := displacement(field.problem):
        arrays = {"displacement": padded(values[:, moving])} | arrays
    if not answer.mode_number:
        alone = values_at(answer.model, places) if answer.is_corrected else values
        arrays = _named(unknowns, "_network", alone) | arrays
        arrays = {"residual": residual(answer.model, places)} | arrays
    if reference is not None and not answer.mode_number:
        exact = reference.values(places[0], field.parameters())
        arrays = _named(unknowns, "_error", values - exact) | arrays
    return arrays


def _named(unknowns: tuple[str, ...], suffix: str, values: Floats) -> dict[str, Floats]:
    pairs = zip(unknowns, values.T, strict=True)
    return {unknown + suffix: column for unknown, column in pairs if np.isfinite(column).any()}


def output_fields(field: Field, places: Places) -> dict[str, Floats]:
    """Evaluate each component of the outputs that are fields."""
    arrays = dict[str, Floats]()
    for output in field.problem.outputs.values():
        if output.is_field:
            arrays |= zip(output.labels, quantities.values(field, output, *places).T, strict=True)
    return arrays


def all_fields(field: Field, places: Places) -> dict[str, Floats]:
    """Evaluate each unknown, each learned function, and the `output_fields`."""
    arrays = dict(zip(field.statement.unknowns, values_at(field, places).T, strict=True))
    arrays |= {f.name: field.evaluate([f.call], places[0])[:, 0] for f in field.problem.functions}
    return arrays | output_fields(field, places)


def residual(field: Field, places: Places) -> Floats:
    """Evaluate the residual (n,) of the equations; of a system, its Euclidean norm."""
    each = field.evaluate(field.problem.equations.residuals, places[0], material=places[1])
    return each[:, 0] if each.shape[1] == 1 else np.hypot.reduce(each, axis=1)


def standard_errors(answer: Answer, points: Floats) -> dict[str, Floats]:
    """Give those of the learned functions, if the model has them."""
    functions = answer.model.problem.functions if answer.model.uncertainty else ()
    return {f.name: answer.model.standard_error(f.name, points) for f in functions}


def material_names(problem: Problem) -> list[str]:
    return problem.materials.names if problem.materials else []


def displacement(problem: Problem) -> list[int]:
    """List the unknowns that are a solid's displacement, one for each axis; or none.

    They are known by the term grad(div(u)) of elasticity. A flow may have that too, but it also
    has an equation of the first order.
    """
    d, residuals = problem.domain.space_dimension, problem.equations.residuals
    equations = [set(problem.variables.jets(one).values()) for one in residuals]
    if d < 2 or 1 in map(problem.variables.order, residuals):
        return []
    for first in range(len(problem.unknowns) - d + 1):
        terms = {(first + axis, (0, axis)) for axis in range(d)}
        if any(terms <= jets for jets in equations):
            return list(range(first, first + d))
    return []


def exaggeration(problem: Problem, largest: float) -> float:
    """Choose a round factor with which a displacement can be seen. A large one stays to scale."""
    factor = float(f"{_DEFORMATION * problem.domain.extent[:3].max() / (largest or 1):.1g}")
    return 1.0 if 0.2 <= factor < 1 else factor
