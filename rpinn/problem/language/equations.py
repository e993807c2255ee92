"""A problem's equations as they were written: what they conserve, and their loads."""

from functools import cached_property
from typing import NamedTuple

import sympy as sp

from rpinn.problem.language.fluxes import Unexpanded
from rpinn.problem.language.known import Group, Known
from rpinn.problem.language.loads import Loads
from rpinn.problem.language.scope import Row, Scope
from rpinn.problem.language.syntax import ExpressionError
from rpinn.problem.language.variables import Where, floor, real


class Balance(NamedTuple):
    """As a distribution, an equation is d(stored)/dt + div(flux) + terms with no Dirac delta.

    div(F) is sum_i d(m F_i)/dx_i / m, with m the problem's measure. `stored` is 0 unless something
    jumps in time. `flux` is zeros if a factor outside the derivatives jumps or holds a slope.
    """

    stored: sp.Expr
    flux: tuple[sp.Expr, ...]


class PointLoad(NamedTuple):
    """The measure times this equation has the term strength * delta(x - position)."""

    equation: int
    position: tuple[float, ...]
    strength: sp.Expr


class Equations:
    """Takes the real equations, with their deltas, apart.

    only: by unknown, the indicator of the region to which it and its equation are confined.
    residuals: they hold no delta. Outside its region, an unknown's equation says that it is 0.
    """

    def __init__(self, scope: Scope, rows: list[Row], only: dict[int, sp.Expr]) -> None:
        self.scope, self.rows, self.only = scope, rows, only
        self.loads, unknowns = list[Loads](), scope.variables.unknowns
        for keys, row in rows:
            with scope.blame(*keys):
                self.loads.append(Loads(row, scope.frame, scope.content["domain"]))
            scope.switches |= self.loads[-1].steps
        self.residuals = tuple(
            Where(only[n], loads.rest, real(unknowns[n])) if n in only else loads.rest
            for n, loads in enumerate(self.loads)
        )
        self.point_loads = tuple(
            PointLoad(n, *point) for n, loads in enumerate(self.loads) for point in loads.points
        )

    @cached_property
    def fluxes(self) -> tuple[tuple[sp.Expr, ...], ...]:
        """For each equation, the vector whose normal component is continuous between materials."""
        return tuple(
            tuple(map(sp.Add, self._in_space.continuous(n), loads.flux))
            for n, loads in enumerate(self.loads)
        )

    @cached_property
    def balances(self) -> tuple[Balance, ...]:
        balances = []
        for n, loads in enumerate(self.loads):
            inside, flux = self.only.get(n, sp.S.One), self._in_space.conserved(n)
            flux = tuple(map(sp.Add, flux, loads.flux)) if flux else (0,) * len(loads.flux)
            stored, *within = (Where(inside, part, 0) for part in (self._stored(n) or 0, *flux))
            balances.append(Balance(stored, tuple(within)))
        return tuple(balances)

    @cached_property
    def needs_elements(self) -> str | None:
        """What the residuals and the interfaces leave out, if anything."""
        if self.point_loads:
            return "a point source"
        if any(loads.impulses != 0 for loads in self.loads):
            return "an impulse"
        if any(map(self._jumps_in_time, range(len(self.rows)))):
            return "a jump inside a derivative in time"
        return "a jump that moves" if self.has_moving_jump else None

    @property
    def has_moving_jump(self) -> bool:
        return self._can_jump and any(map(self._moves, range(len(self.rows))))

    def check(self) -> None:
        """Refuse the jumps and the loads whose Dirac terms no balance holds."""
        if not self._can_jump:
            return
        for n, (keys, _) in enumerate(self.rows):
            with self.scope.blame(*keys):
                self._check(n, self.loads[n])
        in_time = self._in_time
        if any(map(self._is_moving, self._in_space.lost)) or in_time.lost:
            raise self.scope.document.error(
                ["equations"],
                "a where(...) that jumps with time or with an unknown is differentiated twice. If "
                "it is continuous, write it with min and max. Otherwise smooth it with tanh, or "
                "make its first derivative an unknown of its own.",
            )
        for place in self.scope.content["conditions"]:
            for keys, row in in_time.rows(in_time.residuals, "conditions", place):
                if in_time.levels(*(part.flux for part in in_time.parts_of(row))):
                    raise self.scope.document.error(
                        keys,
                        "a condition cannot take the time derivative of a jump. Smooth the jump "
                        "with tanh, or take it out of the derivative.",
                    )

    def _check(self, n: int, loads: Loads) -> None:
        for level in sorted(self._in_space.differentiated_jumps(n), key=sp.default_sort_key):
            # Where such a jump lies depends on the unknown, and Newton's method cannot see that.
            if len(level.free_symbols) == 1 and self.scope.variables.jets(level):
                (name,) = level.free_symbols
                raise ExpressionError(
                    f"a coefficient inside a derivative in space jumps with {name}. Spread the "
                    f"jump over a narrow band w: a + (b - a)*(1 + tanh(({name} - {name}0)/w))/2. "
                    "If it only has a kink, write it with min and max."
                )
        if (loads.steps or loads.points or self._moves(n)) and not self._in_space.conserved(n):
            raise ExpressionError(
                "a delta or a jump needs the equation in conservation form, with no factor that "
                "jumps outside the derivative: c*T_t = div(k*grad(T)) + q. Multiply it through."
            )
        if self._jumps_in_time(n) and self._stored(n) is None:
            raise ExpressionError(
                "an impulse or a jump in time needs the equation in conservation form, as in "
                "diff(m*v, t) = P*delta(t - a), with no factor that jumps outside the derivative."
            )
        if not self._in_time.is_continuous(loads.impulses):
            raise ExpressionError(
                "an impulse multiplies a value that it makes jump, so its size is not defined. "
                "Write a short pulse in its place: where(a < t < a + d, 1/d, 0)."
            )
        for x, step in zip(self.scope.variables.position, loads.flux, strict=True):
            if step != 0 and x.name in self.scope.content["periodic"]:
                raise ExpressionError(
                    f"a delta cannot lie across {x}, which is periodic. Give its jump under "
                    "`interfaces`, or write a narrow Gaussian."
                )

    @property
    def _can_jump(self) -> bool:
        return bool(self.scope.switches) or "delta" in self.scope.operators

    @cached_property
    def _in_space(self) -> Unexpanded:
        return Unexpanded(self.scope, self.scope.variables.space)

    @cached_property
    def _in_time(self) -> Unexpanded:
        """Where nothing can jump it has no axis, and so need not read the equations again."""
        time = range(len(self.scope.variables.space), len(self.scope.variables.coordinates))
        return Unexpanded(self.scope, time if self._can_jump else ())

    def _stored(self, n: int) -> sp.Expr | None:
        """Return what equation n stores, or None if it is not in conservation form."""
        levels = self._in_time.levels(*(part.factor for part in self._in_time.parts[n]))
        has_latent_heat = self.scope.variables.jets(*levels)
        # An unknown that jumps in one equation does so in all.
        if not (has_latent_heat or any(map(self._jumps_in_time, range(len(self.rows))))):
            return sp.S.Zero
        stored, impulses = self._in_time.stored(n), self.loads[n].impulses
        return None if stored is None or (stored == 0 and impulses != 0) else stored + impulses

    def _jumps_in_time(self, n: int) -> bool:
        """Whether equation n has an impulse, or takes the time derivative of a jump."""
        return self.loads[n].impulses != 0 or bool(self._in_time.differentiated_jumps(n))

    def _moves(self, n: int) -> bool:
        """Whether equation n differentiates in space a jump that is no edge of a material."""
        levels = self._in_space.differentiated_jumps(n)
        floors = {f.args[0] for part in self._in_space.parts[n] for f in part.flux.atoms(floor)}
        return bool(levels & floors) or any(map(self._is_moving, levels | self.loads[n].steps))

    def _is_moving(self, level: sp.Expr) -> bool:
        has_table = not all(isinstance(field, Group) for field in level.atoms(Known))
        return has_table or not level.free_symbols <= set(self.scope.variables.position)
