"""What can be found wrong with a problem before any training."""

from functools import partial

import numpy as np
import sympy as sp

from rpinn.base.arrays import Floats
from rpinn.mesh.levels import sign_change
from rpinn.problem.breakpoints import breakpoints
from rpinn.problem.checks.balance import check_balance
from rpinn.problem.checks.conditions import check_conditions
from rpinn.problem.checks.coverage import cover_faults
from rpinn.problem.checks.outputs import check_quantities
from rpinn.problem.checks.probes import probes
from rpinn.problem.checks.switches import check_jumping_coefficients, check_point_tests
from rpinn.problem.checks.uniqueness import check_inner_points, made_unique
from rpinn.problem.definition import Problem, Term
from rpinn.problem.geometry.domain import TIME
from rpinn.problem.language.evaluate import evaluate
from rpinn.problem.language.known import Learned
from rpinn.problem.language.syntax import ExpressionError
from rpinn.problem.language.variables import Where, slope, split_coefficients
from rpinn.problem.tables.lookup import Table

_CONSTANT = "{} is a constant. `of` names coordinates or unknowns."


def checked(problem: Problem) -> Problem:
    """Refuse a problem that cannot be solved. Else return it, as `well_posed` does."""
    _check_counts(problem)
    _check_learned(problem)
    _check_arguments(problem)
    for term in (problem.equations, *problem.conditions, *problem.pins):
        if any(residual.has(Table) for residual in term.residuals):
            for name, fault in cover_faults(problem, term.residuals, *probes(problem, term.region)):
                raise problem.error(("tables", name), fault)
        _check_finite(problem, term)
    try:
        breakpoints(problem)
    except ExpressionError as error:
        raise problem.error(["equations"], str(error)) from None
    check_quantities(problem)
    return well_posed(problem)


def well_posed(problem: Problem) -> Problem:
    """Refuse a problem that has no answer, has many, or has one that cannot be the one meant.

    Where only a constant is free, the returned problem has one more constraint, which fixes it.
    """
    check_point_tests(problem)
    _check_materials(problem)
    check_jumping_coefficients(problem)
    check_conditions(problem)
    _check_growth(problem)
    check_inner_points(problem)
    check_balance(problem)
    return made_unique(problem)


def _check_counts(problem: Problem) -> None:
    residuals, unknowns = problem.equations.residuals, problem.unknowns
    if len(residuals) != len(unknowns):
        raise problem.error(
            ["equations"],
            f"there are {len(residuals)} equation(s) for {len(unknowns)} unknown(s) "
            f"({', '.join(unknowns)}). Give one equation for each name in `unknowns`.",
        )
    used = {jet.unknown for jet in problem.variables.jets(*residuals).values()}
    for number, name in enumerate(unknowns):
        if number not in used:
            raise problem.error(["unknowns"], f"{name} is in no equation. Use it or remove it.")


def _check_learned(problem: Problem) -> None:
    residuals = sp.Tuple(*problem.residuals)
    used = {s.name for s in residuals.free_symbols} | {f.label for f in residuals.atoms(Learned)}
    constants = [parameter.name for parameter in problem.learned]
    # A constraint settles one constant, or one function of time if it holds at all times.
    in_time = [constraint for constraint in problem.constraints if TIME in constraint.over]
    of_time = [function.name for function in problem.functions if function.of == (TIME,)]
    settled = of_time[: len(in_time)]
    settled += constants[: len(problem.constraints) - len(settled)]
    for name in (*constants, *(function.name for function in problem.functions)):
        keys = ("parameters", name)
        if problem.family:
            raise problem.error(
                keys,
                f"{name} is learned, and would differ from one member of the family to the next. "
                f"Give {problem.family[0].name} one value in place of its range, and sweep it.",
            )
        if not problem.has_data and name not in settled:
            constraint = "a constraint for each such parameter (a spare condition can become one), "
            other = constraint if name in constants else ""
            raise problem.error(
                keys,
                f"{name} has a `guess`, but there is no `data` to learn it from. "
                f"Add `data: measurements.csv`, {other}or give {name} a value.",
            )
        if name not in used:
            message = f"{name} is in no equation or condition, so it cannot be learned. Use it."
            raise problem.error(keys, message)


def _check_arguments(problem: Problem) -> None:
    """Refuse a table, or a function to be learned, that is one of a constant."""
    tables, parameters = problem.statement.content.get("tables", {}), problem.parameters
    for name, argument in ((name, of) for name, entry in tables.items() for of in entry["of"]):
        if problem.scope.argument(argument).is_number:
            raise problem.error(("tables", name, "of"), _CONSTANT.format(argument))
    for function in problem.functions:
        for name, argument in zip(function.of, function.call.args, strict=True):
            if not argument.free_symbols - {parameter.symbol for parameter in parameters}:
                raise problem.error(("parameters", function.name, "of"), _CONSTANT.format(name))


def _check_finite(problem: Problem, term: Term) -> None:
    """Refuse a source or a coefficient, the largest parts with no unknown, that is not finite."""

    def known_parts(expression: sp.Expr) -> list[sp.Expr]:
        jets = problem.variables.jets(expression)
        # A branch need not be finite where it is not taken.
        stand_ins = {where: sp.Dummy() for where in expression.atoms(Where) if where.has(*jets)}
        variables = [*jets, *stand_ins.values()]
        (rest,), parts = split_coefficients([expression.xreplace(stand_ins)], variables)
        return [*parts.values(), *rest.atoms(sp.Number, type(sp.zoo), type(sp.I))]

    points, normals = probes(problem, term.region, to_ends=False)
    keys = ("conditions", term.place) if term.region else ("equations",)
    for number, residual in enumerate(term.residuals):
        parts, known = known_parts(residual), problem.known_values(points, normals)
        for part, values in zip(parts, evaluate(parts, known), strict=True):
            faults = points[~np.isfinite(values)]
            if not len(faults) and term.region is None:
                faults = _poles(problem, part, points, np.median(np.abs(values)))
            for place in map(problem.variables.describe, faults):
                raise problem.error(
                    (*keys, number),
                    f"a source or coefficient is not finite at {place}. "
                    "Look for a division by zero, an overflow, or a root or logarithm of a "
                    "negative number.",
                )


def _poles(problem: Problem, part: sp.Expr, points: Floats, typical: float) -> Floats:
    """Return a point, if any, where a divisor changes sign and the part grows like 1/distance.

    No probe ever hits it. A pole on the boundary, as in u_r/r, does no harm; nor does sin(x)/x.
    """

    def at(expression: sp.Expr, places: Floats) -> Floats:
        return evaluate([expression], problem.known_values(places))[0]

    divisors = {power.base for power in part.atoms(sp.Pow) if power.exp.is_negative}
    divisors |= {sp.cos(*tangent.args) for tangent in part.atoms(sp.tan)}
    for divisor in sorted(divisors, key=sp.default_sort_key):
        values = at(divisor, points)
        if not values.min() < 0 < values.max():
            continue
        start, end = points[[[values.argmin()], [values.argmax()]]]
        root, along = sign_change(partial(at, divisor), start, end), end - start
        nearer = at(part, root + 1e-2 / 3 ** np.arange(5)[:, None] * along)
        if np.isfinite(nearer).all() and abs(nearer[-1]) > 10 * typical:
            rises = np.abs(np.diff(nearer))
            # Rounding near a removable zero grows too, but not by a steady factor.
            growth = rises[1:] / np.maximum(rises[:-1], 1e-100)
            steady = growth.min() > max(2.5, 0.8 * growth.max())
            root = root[:, : problem.domain.dimension]
            if steady and problem.domain.contains(root)[0]:
                return np.where(np.abs(root) < 1e-12 * problem.domain.extent, 0, root)
    return points[:0]


def _check_materials(problem: Problem) -> None:
    """Refuse an equation that has no unknown left in some material."""
    if (materials := problem.materials) is None or problem.has_data:
        return
    for row, residual in enumerate(problem.equations.residuals):
        for material in range(materials.count):
            if not problem.variables.jets(residual.xreplace(materials.indicators(material))):
                raise problem.error(
                    ["equations"],
                    f"the coefficients of equation {row + 1} are zero in "
                    f"`{materials.names[material]}`, so nothing fixes the solution there. "
                    "Give them a value, or take that region out of the domain with `without`.",
                )


def _check_growth(problem: Problem) -> None:
    """Refuse m d^n u/dt^n + c d^p u/dx^p = 0 if waves grow the faster the shorter they are.

    A wave exp(s t + i k x) has s^n = -(i k)^p c / m. That is certain only if each equation has the
    derivatives of its own unknown alone, and none in both space and time.
    """
    variables, time = problem.variables, problem.domain.space_dimension
    rows = [variables.jets(residual) for residual in problem.equations.residuals]
    owners = sorted(tuple({jet.unknown for jet in jets.values() if jet.axes}) for jets in rows)
    if problem.origin_in_time is None or owners != [(n,) for n in range(len(rows))]:
        return
    direction = 1 if problem.origin_in_time == problem.domain.lower[-1] else -1
    for row, (residual, jets) in enumerate(zip(problem.equations.residuals, rows, strict=True)):
        rates = [symbol for symbol, jet in jets.items() if time in jet.axes]
        order = max(jet.order(variables.space) for jet in jets.values())
        if not (rates and order) or order % 2 or any(jets[s].axes[0] < time for s in rates):
            continue
        factor = (
            -(sp.I**order) * direction ** len(jets[rates[-1]].axes) * slope(residual, rates[-1])
        )
        for symbol, jet in jets.items():
            is_leading = jet.axes == jet.axes[:1] * order and jet.order(variables.space)
            if is_leading and _is_positive(problem, factor * slope(residual, symbol)):
                raise problem.error(
                    problem.source.rows[row][0],
                    f"from t = {problem.origin_in_time:g}, the term with {symbol} makes short "
                    "waves grow without bound, as in diffusion backward in time, so the problem is "
                    "ill posed. Change its sign, or give the state at the other end of time. To "
                    "infer an earlier state, give the later one as `data`.",
                )


def _is_positive(problem: Problem, expression: sp.Expr) -> bool:
    """Tell whether it is positive throughout some material, whatever the solution is."""
    learned = [parameter.symbol for parameter in problem.learned]
    if problem.variables.jets(expression) or expression.has(Learned, *learned):
        return bool(expression.is_positive)
    regions = problem.domain.pieces if problem.materials else [None]
    samples = (probes(problem, region, 200, to_ends=False)[0] for region in regions)
    return any((evaluate([expression], problem.known_values(at))[0] > 0).all() for at in samples)
