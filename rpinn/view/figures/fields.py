"""The figures of fields: an answer's own, and those that compare its iterations or its rivals."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np

from rpinn.base.arrays import Floats
from rpinn.evaluate.answer import Answer
from rpinn.mesh.build import box_mesh
from rpinn.mesh.simplex import Mesh
from rpinn.problem.reference import Reference
from rpinn.sample.points import ADAPTIVE, CONDITION, DATA
from rpinn.view.figures.panels import Solid, draw_cells, draw_field, draw_points, draw_solid
from rpinn.view.figures.sheet import Scale, Sheet, pen
from rpinn.view.vtk import arrays
from rpinn.view.vtk.lattice import values_at
from rpinn.view.vtk.slices import Slice, views

_TRUE, _ESTIMATED, _RESIDUAL = "absolute error", "estimated error", "|residual|"
MOST_ROWS, _MOST_FIELDS, _MOST_SECTIONED = 9, 12, 4


class Shown:
    """An answer, and the places from which figures show it. Each `draw_` method makes one figure.

    cuts: planes, or a line; the last is the `cut` where only one is shown. surface: a solid's.
    """

    def __init__(self, answer: Answer, reference: Reference | None) -> None:
        self.answer, self.reference, self.field = answer, reference, answer.field()
        self.problem, self.units = self.field.problem, answer.units
        self.focus, self.steepest, self.cuts, self.surface = views(self.field)
        self.cut, self.moving = self.cuts[-1], arrays.displacement(self.problem)
        self._values = cache(lambda one, where: values_at(one.field(), where.places))
        self._exact, self._errors = cache(self._reference_on), cache(self._errors_of)
        design = [f", {one.name} = {one.value:.3g}" for one in self.problem.family]
        self._design = "".join(design) if len(design) < 3 else ", middle design"

    def draw_solution(self, sheet: Sheet, most_rows: int = MOST_ROWS) -> None:
        """Show each unknown on each cut: the answer, the reference if there is one, the error."""
        title, surface = self.answer.maker + self._design, self.surface
        rows = [(i, cut) for i in range(len(self.problem.unknowns)) for cut in self.cuts]
        if surface and self.moving:
            self._draw_deformed(sheet, surface, "", self.answer)
            sheet.end_row()
        for i, cut in rows[: most_rows - bool(sheet.axes)]:
            kind, name = self._kind_of_error(cut, [self.answer], i), self.problem.unknowns[i]
            values = self._values(self.answer, cut)[:, i]
            if surface:
                whole = Solid.of(surface, self._values(self.answer, surface)[:, i])
                opened = whole.cut_away(Solid.of(cut, values), min(cut.fixed))
                scale = Scale.linear(name, [opened.values])
                draw_solid(sheet, surface.names, surface.titled(title), whole, scale)
                draw_solid(sheet, surface.names, f"cut at {cut.titled()}", opened, scale)
            else:
                exact = {"reference": self._exact(cut)[:, i]} if kind == _TRUE else {}
                scale = Scale.linear(name, [values, *exact.values()])
                for heading, shown in ({title: values} | exact).items():
                    draw_field(sheet, cut, cut.titled(heading), shown, scale)
            error = self._errors(self.answer, cut, kind)[:, 0 if kind == _RESIDUAL else i]
            draw_field(sheet, cut, cut.titled(kind), error, Scale.logarithmic(kind, [error]))
            sheet.end_row()

    def draw_outputs(self, sheet: Sheet) -> None:
        """Show each component of the outputs that are fields."""
        where = self.surface or self.cut
        fields = arrays.output_fields(self.field, where.places)
        for name, values in list(fields.items())[:_MOST_FIELDS]:
            title = where.titled(name + self._design)
            draw_field(sheet, where, title, values, Scale.linear(name, [values]))

    def draw_modes(self, sheet: Sheet) -> None:
        """Show the displacement of each mode, or else its first unknown."""
        where = self.surface or self.cut
        label = "displacement" if self.moving else self.problem.unknowns[0]
        for mode in self.answer.modes[:_MOST_FIELDS]:
            if self.surface and self.moving:
                self._draw_deformed(sheet, where, f"{mode.mode_title}, ", mode)
                continue
            values = self._values(mode, where)
            shown = np.linalg.norm(values[:, self.moving], axis=1) if self.moving else values[:, 0]
            draw_field(sheet, where, mode.mode_title, shown, Scale.linear(label, [shown]))

    def draw_functions(self, sheet: Sheet) -> None:
        """Show each learned function of several arguments, its standard error, and the probes."""
        cut, spreads = self.cut, arrays.standard_errors(self.answer, self.cut.places[0])
        for name, call in ((f.name, f.call) for f in self.problem.functions if len(f.of) > 1):
            sheet.end_row()
            values = self.field.evaluate([call], cut.places[0])[:, 0]
            scale = Scale.linear(name, [values])
            draw_field(sheet, cut, cut.titled(f"learned {name}"), values, scale)
            if name in spreads:
                scale = Scale.logarithmic("standard error", [spreads[name]])
                draw_field(sheet, cut, f"standard error of {name}", spreads[name], scale)
        if sheet.axes:
            data = np.vstack([t.points for t in self.problem.terms if t.points is not None])
            title = "measurements" + ", projected" * bool(cut.fixed)
            draw_points(sheet, cut, title, data, np.full(len(data), DATA))

    def draw_errors(self, sheet: Sheet, answers: Mapping[str, Answer]) -> None:
        """Show their errors on one scale; of a system, the Euclidean norm over its unknowns."""
        kind, errors = self._kind_of_error(self.cut, list(answers.values())), {}
        for title, answer in answers.items():
            each = self._errors(answer, self.cut, kind)
            known = each[:, np.isfinite(each).any(axis=0)]
            error = np.linalg.norm(known, axis=1) if known.size else each[:, 0]
            errors[title + ": none" * (not known.size)] = error
        scale = Scale.logarithmic(self.cut.titled(kind), list(errors.values()))
        for title, error in errors.items():
            draw_field(sheet, self.cut, title, error, scale)

    def draw_eta(self, sheet: Sheet, folders: Mapping[str, Path]) -> None:
        etas = {}
        for title, folder in folders.items() if self.problem.domain.has_mesh else ():
            mesh, content = self._read(folder / "estimator.vtu")
            mesh, parents = self.cut.section_of(mesh)
            etas[title] = mesh, content.cell_data["eta"][0][parents]
        label = self.cut.titled("η of each cell")
        scale = Scale.logarithmic(label, [eta for _, eta in etas.values()], "viridis")
        for title, (mesh, eta) in etas.items():
            draw_cells(sheet, self.cut, title, mesh, eta, scale)

    def draw_points(self, sheet: Sheet, folders: Mapping[str, Path]) -> None:
        """Show the collocation points. Projected, those of the conditions would hide all others."""
        is_projected = bool(self.cut.fixed)
        for title, folder in folders.items():
            cloud, content = self._read(folder / "points.vtu")
            kept = ((kinds := content.point_data["kind"]) != CONDITION) | (not is_projected)
            title += f"\n{np.sum(kinds == ADAPTIVE):,} adaptive points"
            title += ", projected" * is_projected
            draw_points(sheet, self.cut, title, cloud.vertices[kept], kinds[kept])

    def draw_sections(
        self, sheet: Sheet, answers: Mapping[str, Answer], asked: Sequence[Mapping[str, float]]
    ) -> None:
        """Show a row for each line and unknown: the values, and beside them the errors."""
        for line in self._lines(asked):
            along, exact = line.mesh.vertices[:, 0], self._exact(line)
            gaps = np.where(line.domain.contains(line.places[0]), 0, np.nan)
            for i, unknown in enumerate(map(sheet.label, self.problem.unknowns[:_MOST_SECTIONED])):
                axes = {"title": line.titled(), "xlabel": sheet.label(line.names[0])}
                curves = [self._values(answer, line)[:, i] + gaps for answer in answers.values()]
                chart = sheet.panel(ylabel=unknown, **axes)
                for number, (name, curve) in enumerate(zip(answers, curves, strict=True)):
                    chart.plot(along, curve, label=name, **pen(number))
                errors = np.abs(np.array(curves) - exact[:, i])
                if floors := [np.quantile(e[e > 0], 0.1) for e in errors if (e > 0).any()]:
                    chart.plot(along, exact[:, i] + gaps, "k--", linewidth=1, label="reference")
                    chart = sheet.panel(ylabel=f"absolute error of {unknown}", yscale="log", **axes)
                    for number, error in enumerate(errors):
                        chart.plot(along, error, linewidth=1, **pen(number))
                    # Where an error changes sign its logarithm plunges, far below the floor.
                    chart.set_ylim(min(floors) / 5, 2 * np.nanmax(errors))
                sheet.end_row()

    def _lines(self, asked: Sequence[Mapping[str, float]]) -> Iterator[Slice]:
        """Each runs along the first coordinate left free, and through the focus in the others."""
        domain = self.problem.domain
        for entry in asked or [{}]:
            fixed = {domain.coordinates.index(name): x for name, x in entry.items()}
            axis = min(set(range(domain.dimension)) - set(fixed)) if fixed else self.steepest
            others = {a: x for a, x in enumerate(self.focus) if a != axis}
            line = Slice.even(domain, others | fixed, 800)
            for _ in range(6):  # more points where the answer jumps
                x, values = line.mesh.vertices[:, 0], self.field(line.places[0])
                jumps = (np.abs(np.diff(values, axis=0)) > np.ptp(values, axis=0) / 100).any(axis=1)
                line = replace(line, mesh=box_mesh([np.union1d(x, (x[1:] + x[:-1])[jumps] / 2)]))
            yield line

    def _draw_deformed(self, sheet: Sheet, surface: Slice, heading: str, answer: Answer) -> None:
        moves = self._values(answer, surface)[:, self.moving]
        solid = Solid.of(surface, np.linalg.norm(moves, axis=1))
        factor = arrays.exaggeration(self.problem, solid.values.max())
        title = f"{heading}deformed × {factor:g}"
        solid = solid._replace(points=solid.points + factor * moves)
        scale = Scale.linear("displacement", [solid.values])
        draw_solid(sheet, surface.names, surface.titled(title), solid, scale)

    def _reference_on(self, where: Slice) -> Floats:
        """Give the reference's values (n, unknowns), with NaN where they are not known."""
        if self.reference is None or self.answer.mode_number:
            return np.full((len(where.mesh.vertices), len(self.problem.unknowns)), np.nan)
        return self.reference.values(where.places[0], self.field.parameters())

    def _kind_of_error(self, cut: Slice, answers: list[Answer], unknowns: Any = ...) -> str:
        """Name the best kind that half of the answers have."""
        if np.isfinite(self._exact(cut)[:, unknowns]).any():
            return _TRUE
        estimated = sum(self._is_bettered(one) or one.rival() is not None for one in answers)
        return _ESTIMATED if 2 * estimated >= len(answers) else _RESIDUAL

    def _is_bettered(self, answer: Answer) -> bool:
        """A corrected answer is the best measure of a network's error."""
        return self.answer.is_corrected and not answer.is_corrected

    def _errors_of(self, answer: Answer, cut: Slice, kind: str) -> Floats:
        """Give their sizes (n, unknowns), or (n, 1) of the residual; NaN where they are not known.

        On a logarithmic scale, vertices that chance to lie near a change of sign would show as
        beads. So none of a cell with such a change is put below a fifth of the cell's range.
        """
        if kind == _RESIDUAL:
            signed = arrays.residual(answer.field(), cut.places)[:, None]
        elif kind == _TRUE or self._is_bettered(answer):
            better = self._exact(cut) if kind == _TRUE else self._values(self.answer, cut)
            signed = self._values(answer, cut) - better
        else:
            rival = answer.rival()
            signed = self._values(answer, cut) - (values_at(rival, cut.places) if rival else np.nan)
        sizes, corners = np.abs(signed), signed[cut.mesh.cells.T]
        low, high = corners.min(axis=0), corners.max(axis=0)
        cell, unknown = np.nonzero((low < 0) & (high > 0))
        np.maximum.at(sizes, (cut.mesh.cells[cell].T, unknown), (high - low)[cell, unknown] / 5)
        return sizes

    def _read(self, path: Path) -> tuple[Mesh, Any]:
        import meshio

        content = meshio.vtu.read(path)
        vertices = content.points[:, : self.problem.domain.dimension]
        return Mesh(vertices, content.cells[0].data.astype(np.int64)), content
