"""Runs with their metrics, and the groups of them that differ only in their seed."""

import json
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from rpinn.solver.run import Run
from rpinn.view.findings import Metrics

NETWORK, CORRECTED = "network", "corrected"


@dataclass(frozen=True, eq=False)
class Outcome:
    """A run that failed has its reason, and empty metrics."""

    run: Run
    metrics: Metrics
    failure: str | None = None


@dataclass(frozen=True, eq=False)
class Group:
    """One method and variant on one problem, with an outcome for each seed."""

    label: str
    outcomes: list[Outcome]

    @property
    def finished(self) -> list[Outcome]:
        return [outcome for outcome in self.outcomes if outcome.failure is None]

    @property
    def run(self) -> Run:
        """The one that pictures show: the first seed that finished, not the best."""
        return (self.finished or self.outcomes)[0].run

    def final(self) -> list[Metrics]:
        return [outcome.metrics for outcome in self.finished]

    @property
    def makers(self) -> list[str]:
        """What made the seeds' answers."""
        return list(dict.fromkeys(map(_maker, self.final())))

    def by_stage(self) -> dict[str, list[Metrics]]:
        """Give the seeds' metrics after each iteration that trained, and then when corrected."""
        seeds = self.final()
        numbers = sorted({k for metrics in seeds for k in trained(metrics)})
        stages = {str(k): [_alone(metrics["iterations"][k]) for metrics in seeds] for k in numbers}
        corrected = [metrics for metrics in seeds if metrics["answer"] == CORRECTED]
        return stages | ({CORRECTED: corrected} if corrected else {})


def read_outcome(run: Run, failure: str | None = None) -> Outcome:
    if failure is not None:
        return Outcome(run, {}, failure)
    return Outcome(run, json.loads((run.folder / "metrics.json").read_bytes()))


def trained(metrics: Metrics) -> dict[int, Metrics]:
    """Give the network's metrics by iteration, less those that took no step."""
    entries = metrics["iterations"]
    steps = [entry["steps"] for entry in entries]
    return {k: _alone(entry) for k, entry in enumerate(entries) if not k or steps[k] > steps[k - 1]}


def last_folder(run: Run) -> Path:
    """Give the folder of the iteration that holds the answer."""
    return run.folder / f"iter_{run.settings.iterations}"


def _maker(metrics: Metrics) -> str:
    if metrics["answer"] == NETWORK:
        return NETWORK
    return "network plus correction" if metrics["correction"]["uses_network"] else "finite elements"


def _alone(entry: Metrics) -> Metrics:
    """Give an iteration's metrics, with the network's in place of a corrected answer's."""
    if entry["answer"] != CORRECTED:
        return entry
    errors = {key: entry.get(f"network_{key}") for key in entry if key.endswith(("_l2", "linf"))}
    withheld: Metrics = {key: {} for key in ("outputs", "unbounded", "standard_errors", "modes")}
    return entry | errors | withheld | {"answer": NETWORK}


def grouped(outcomes: Iterable[Outcome]) -> dict[str, list[Group]]:
    """List each problem's groups, in the study's order."""
    problems: dict[str, dict[str, Group]] = {}
    for outcome in outcomes:
        groups, name = problems.setdefault(outcome.run.problem, {}), label(outcome.run)
        groups.setdefault(name, Group(name, [])).outcomes.append(outcome)
    return {problem: list(groups.values()) for problem, groups in problems.items()}


def label(run: Run, without: str = "") -> str:
    """Name a run's method and its swept settings, perhaps `without` one of those."""
    swept = [f"{key} = {setting_text(x)}" for key, x in run.variant.items() if key != without]
    return ", ".join([run.method, *swept])


def setting_text(value: Any) -> str:
    """Spell a value as a study file would."""
    return value if isinstance(value, str) else json.dumps(value, ensure_ascii=False)


def known(entries: Sequence[Metrics], key: str) -> list[float]:
    return [entry[key] for entry in entries if entry.get(key) is not None]
