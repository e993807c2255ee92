"""The answer of a solve, and the model file that holds it."""

from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Any

from rpinn.assess.assessment import Assessment, restored
from rpinn.base.errors import InputError
from rpinn.base.files import nested, read_arrays, unnested
from rpinn.correct.correction import Correction, restored_correction
from rpinn.network.model import Model, unpacked
from rpinn.problem.field import Field
from rpinn.problem.statement import Statement


@dataclass(frozen=True, eq=False)
class Answer:
    """A network with its assessment, and what the stage `correct` made of it, if that ran.

    tolerance: that of the solve, to which a family's designs are corrected when asked for.
    mode_number: which of the correction's modes this is.
    """

    model: Model
    assessment: Assessment | None = None
    correction: Correction | None = None
    tolerance: float | None = None
    mode_number: int = 0

    @property
    def is_corrected(self) -> bool:
        return self.correction is not None and self.correction.exists

    @property
    def estimate(self) -> Correction | Assessment:
        """Whichever of the two holds the estimated errors of the answer."""
        if self.correction and self.is_corrected:
            return self.correction
        return self.assessment or Assessment(reason="the model file holds none")

    @property
    def units(self) -> dict[str, str]:
        return self.model.statement.units

    @property
    def maker(self) -> str:
        if not isinstance(self.estimate, Correction):
            return "network"
        is_sum = self.estimate.uses_network and not self.mode_number
        return "network plus correction" if is_sum else "finite elements"

    @property
    def modes(self) -> list["Answer"]:
        """The answer for each mode that it holds, of which a network alone has at most one."""
        modes = self.correction.modes if self.correction else {}
        count = max(map(len, modes.values()), default=int("modes" in self.model.statement.content))
        return [replace(self, mode_number=number) for number in range(count)]

    @property
    def eigenvalues(self) -> dict[str, float]:
        """That of this mode, under its parameter's name."""
        modes = self.correction.modes if self.correction else {}
        return {name: values[self.mode_number] for name, values in modes.items()}

    @property
    def mode_title(self) -> str:
        values = (f", {name} = {value:.6g}" for name, value in self.eigenvalues.items())
        return f"mode {self.mode_number}{''.join(values)}"

    @property
    def uniform_error(self) -> float | None:
        """The largest error of a corrected answer that has no rival to tell where it is."""
        is_known = self.is_corrected and not self.mode_number and self.rival() is None
        return self.estimate.linf if is_known else None

    def field(self, corrected: bool | None = None) -> Field:
        """Give the answer; or, as `corrected` says, the corrected field or the network alone."""
        if not (self.is_corrected if corrected is None else corrected):
            if self.mode_number:
                raise InputError("only mode 0 has a network: finite elements found the others.")
            return self.model
        if self.correction and self.is_corrected:
            return self.correction.field_of(self.model, self.mode_number)
        if self.model.statement.ranges:
            return self._family
        if coarse := self.rival():
            return coarse
        reason = "this model file holds no error estimate. Solve again, to have one stored"
        if self.assessment:
            cause = self.assessment.reason or self.assessment.note
            reason = f"there is no estimate of the error at points ({cause})"
        raise InputError(f"the solution cannot be corrected: {reason}.")

    def rival(self) -> Field | None:
        """Give the field whose distance from the answer is its estimated error at each point."""
        if self.correction and self.is_corrected:
            has_one = unnested("rival", self.correction.arrays) and not self.mode_number
            return self.correction.rival_of(self.model) if has_one else None
        return self.assessment.corrected(self.model) if self.assessment else None

    def rivals(self) -> list[tuple[Field, Field]]:
        """Pair the answer with its rival, if any; of a family, each design that was assessed."""
        assessed = self.assessment.members if self.assessment else []
        designs = [Answer(self.model.member(values), estimate) for values, estimate in assessed]
        return [(one.field(), rival) for one in designs or [self] if (rival := one.rival())]

    def save(self, path: Path) -> None:
        arrays, kind = dict[str, Any](), "corrected" if self.is_corrected else "network"
        facts = dict[str, Any](answer=kind, tolerance=self.tolerance, mode=self.mode_number)
        if self.assessment:
            # Its arrays are a coarse correction, which a refined one replaces.
            arrays |= {} if self.is_corrected else nested("error", self.assessment.arrays)
            facts["assessment"] = self.assessment.facts
        if self.correction:
            arrays |= nested("correction", self.correction.arrays)
            facts["correction"] = self.correction.facts
        self.model.save(path, arrays, facts)

    @cached_property
    def _family(self) -> Field:
        from rpinn.evaluate.family import CorrectedFamily  # the elements are slow to import

        return CorrectedFamily(self.model, self.tolerance)


def load_answer(path: Path) -> Answer:
    arrays, facts = read_arrays(path, "model")
    try:
        model, assessed = unpacked(arrays, facts), facts.get("assessment")
        assessment = assessed and restored(unnested("error", arrays), assessed)
        if correction := facts.get("correction"):
            correction = restored_correction(unnested("correction", arrays), correction)
    except (LookupError, TypeError, ValueError, AttributeError):
        raise InputError(f"{path}: this model file is damaged. Copy or solve it again.") from None
    statement = model.statement
    # A file may come from anywhere, and its names go on into tables and pages.
    for name in (*statement.columns, *statement.unknowns, *statement.outputs):
        if not (isinstance(name, str) and name.isidentifier()):
            fault = f"this model file is damaged, for {ascii(name)[:60]} cannot be a name"
            raise InputError(f"{path}: {fault}. Copy or solve it again.")
    return Answer(model, assessment, correction, facts.get("tolerance"), facts.get("mode", 0))


def restated(model: Model, statement: Statement) -> Model:
    """Give the model the `outputs` of this statement, on which its training did not depend."""
    if list(model.statement.outputs.items()) == list(statement.outputs.items()):
        return model
    arrays, facts = model.packed()
    return unpacked(arrays, facts | {"problem": statement.content})


def constant_parameters(field: Field) -> dict[str, float]:
    """List a field's parameters, less those that vary over its family."""
    problem = field.problem
    ranged = [parameter.symbol for parameter in problem.family]
    return {n: v for n, v in field.parameters().items() if not problem.constants[n].has(*ranged)}
