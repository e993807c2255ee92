"""What network.js needs to run a network in the page: its weights, and Python's own values.

Formulas go there as the trees of mesh/trees.py, so no code is generated.
"""

from typing import Any

import numpy as np
import sympy as sp

from rpinn.base.arrays import Floats
from rpinn.evaluate.answer import Answer
from rpinn.mesh.trees import Tree
from rpinn.network.features import as_facts
from rpinn.network.model import Model, count_weights
from rpinn.problem.language.evaluate import operation
from rpinn.problem.language.known import Group, Known
from rpinn.problem.language.variables import real
from rpinn.problem.outputs.reductions import reductions_in
from rpinn.view.vtk.arrays import all_fields
from rpinn.view.vtk.slices import survey

_NODES = {1: 2001, 2: 129}  # a side, of the grid on which a known field goes into the page
_CHECKS = 12  # points at which the page compares itself with Python
_SAMPLES_A_WINDOW = 40  # of a curve through time
# The digits that the page computes of an unknown; of what takes differences; of what takes a table.
_EXACT, _DIFFERENCED, _TABULATED = 8, 5, 3


def network_data(answer: Answer) -> dict[str, Any]:
    """Describe the network and its fields, each with the largest error found in any design."""
    model, errors = answer.model, dict[str, float]()
    problem, domain, points = model.problem, model.statement.domain, survey(model)
    for pair in answer.rivals():
        ours, theirs = (all_fields(one, (points[::2, : domain.dimension], None)) for one in pair)
        for name, values in ours.items():
            gaps = np.abs(values - theirs[name])
            errors[name] = gaps[np.isfinite(gaps)].max(initial=errors.get(name, 0))
    formulas = {name: real(name) for name in problem.unknowns}
    formulas |= {function.name: function.call for function in problem.functions}
    for output in (output for output in problem.outputs.values() if output.is_field):
        formulas |= zip(output.labels, output.components, strict=True)
    fields, tables = [], list[sp.Expr]()
    for name, formula in zip(formulas, model.as_learned(list(formulas.values())), strict=True):
        entry = {"name": name, "error": errors.get(name, 0), "is_estimated": name in errors}
        fields.append(entry | _field(model, formula, points, tables))
    windows = zip(model.windows or [model], model.ends or [domain.bounds[-1, 1]], strict=True)
    checks = zip(points.tolist(), domain.material_of(points[:_CHECKS]).tolist(), strict=False)
    return {
        "fields": fields,
        "samples": _SAMPLES_A_WINDOW * len(model.windows),
        "windows": [{"end": float(end), "pieces": _pieces(window)} for window, end in windows],
        "tables": [_table(call, model.evaluate(call.args, points)) for call in tables],
        "checks": [{"point": point, "material": material} for point, material in checks],
    }


def _pieces(model: Model) -> list[dict[str, Any]]:
    domain, pieces = model.statement.domain, []
    periods = np.isin(np.arange(domain.dimension), domain.periodic) * domain.extent
    for piece in map(model.piece, range(len(model.pieces) or 1)):
        scales = ("centre", "half_width", "offset", "size")
        entry = {name: getattr(piece.scaling, name).tolist() for name in scales}
        extent = np.minimum(domain.extent, 2 * piece.scaling.half_width)
        entry |= {"periods": periods.tolist(), "extent": extent.tolist()}
        entry |= {"sizes": list(map(int, piece.sizes)), "activation": piece.activation}
        entry |= {"theta": piece.theta[: count_weights(piece.sizes)].astype("<f8")}
        pieces.append(entry | {"features": list(map(as_facts, piece.features))})
    return pieces


def _field(model: Model, formula: sp.Expr, points: Floats, tables: list[sp.Expr]) -> dict[str, Any]:
    """Give a tree for each material, and add the known fields that they call to `tables`.

    The page shows a field only if its own values at the `checks` are within the tolerance. So it
    leaves out one whose tree has an operation that it does not know.
    """
    variables, materials = model.problem.variables, model.problem.materials
    names = model.statement.columns

    def tree(node: sp.Expr) -> Tree:
        if node.is_number and node.is_extended_real and np.isfinite(float(node)):
            return float(node)
        if node.is_Symbol and (node.name in names or variables.jet(node.name)):
            return ["x", variables.jet(node.name) or names.index(node.name)]
        if node.is_Symbol:
            return model.parameters().get(node.name)
        if isinstance(node, Known) and not isinstance(node, Group) and len(node.args) in _NODES:
            tables.extend({node} - set(tables))
            return [tables.index(node), *map(tree, node.args)]
        return [operation(node), *map(tree, node.args)]

    if reductions_in(formula):
        return {}
    values, sides = model.evaluate([formula], points)[:, 0], [formula]
    if not len(known := values[np.isfinite(values)]):
        return {}
    if materials is not None:
        each = map(materials.indicators, range(materials.count))
        sides = list(map(materials.marked(formula).xreplace, each))
    order = variables.order(formula)
    digits = _DIFFERENCED + 1 - order if order else _EXACT
    digits = min(digits, _TABULATED) if formula.atoms(Known) else digits
    return {
        "trees": list(map(tree, sides)),
        "span": [known.min(), known.max()],
        "checks": [value if np.isfinite(value) else None for value in values[:_CHECKS]],
        "tolerance": 10.0**-digits * np.abs(known).max(),
    }


def _table(call: Known, arguments: Floats) -> dict[str, Any]:
    """Sample a known field on a grid about the arguments (n, k) with which it is called."""
    arguments, side = np.nan_to_num(arguments, posinf=0, neginf=0), _NODES[len(call.args)]
    low, high = arguments.min(axis=0), arguments.max(axis=0)
    bounds = np.column_stack([low, np.where(high > low, high, low + 1)])
    values = call.compute(*np.ix_(*(np.linspace(a, b, side) for a, b in bounds)))
    return {"shape": values.shape, "bounds": bounds.tolist(), "values": values.astype("<f8")}
