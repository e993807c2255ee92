"""Runs with their metrics, and the groups of them that differ only in their seed."""

import json
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from rpinn.solver.run import Run

Metrics = dict[str, Any]


@dataclass(frozen=True, eq=False)
class Outcome:
    """A run that failed has its reason, and empty metrics."""

    run: "Run"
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
    def run(self) -> "Run":
        """The one that pictures show: the first seed that finished, not the best."""
        return (self.finished or self.outcomes)[0].run

    def final(self) -> list[Metrics]:
        return [outcome.metrics for outcome in self.finished]

    def by_iteration(self) -> list[list[Metrics]]:
        lists = [metrics["iterations"] for metrics in self.final()]
        count = max(map(len, lists), default=0)
        return [[entries[k] for entries in lists if k < len(entries)] for k in range(count)]


def read_outcome(run: "Run", failure: str | None = None) -> Outcome:
    if failure is not None:
        return Outcome(run, {}, failure)
    return Outcome(run, json.loads((run.folder / "metrics.json").read_bytes()))


def trained(metrics: Metrics) -> dict[int, Metrics]:
    """A run's iterations by number, less those that took no step and so repeat the one before."""
    entries = metrics["iterations"]
    return {k: e for k, e in enumerate(entries) if not k or e["steps"] > entries[k - 1]["steps"]}


def grouped(outcomes: Iterable[Outcome]) -> dict[str, list[Group]]:
    """Each problem's groups, in the study's order."""
    problems: dict[str, dict[str, Group]] = {}
    for outcome in outcomes:
        groups, name = problems.setdefault(outcome.run.problem, {}), label(outcome.run)
        groups.setdefault(name, Group(name, [])).outcomes.append(outcome)
    return {problem: list(groups.values()) for problem, groups in problems.items()}


def label(run: "Run") -> str:
    return ", ".join(filter(None, [run.method, variant_text(run.variant)]))


def variant_text(variant: Mapping[str, Any]) -> str:
    return ", ".join(f"{key} = {setting_text(value)}" for key, value in variant.items())


def setting_text(value: Any) -> str:
    """As a study file would spell it."""
    return value if isinstance(value, str) else json.dumps(value, ensure_ascii=False)


def known(entries: Sequence[Metrics], key: str) -> list[float]:
    return [entry[key] for entry in entries if entry.get(key) is not None]


def flattened(entries: Mapping[str, Any], prefix: str = "") -> dict[str, Any]:
    """Nested entries under dotted keys."""
    flat: dict[str, Any] = {}
    for key, value in entries.items():
        nested = isinstance(value, Mapping)
        flat |= flattened(value, f"{prefix}{key}.") if nested else {prefix + key: value}
    return flat
