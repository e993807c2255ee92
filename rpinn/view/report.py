"""report.html of a study, or of one run: what was compared, and which did best."""

from collections import defaultdict
from collections.abc import Sequence
from pathlib import Path
from statistics import median

from rpinn.base.document import flattened
from rpinn.evaluate.answer import load_answer
from rpinn.view.outcomes import NETWORK, Group, Outcome, known, label, last_folder, setting_text
from rpinn.view.page.page import Section, pictures, write_page
from rpinn.view.summary import Summary
from rpinn.view.tables.sheets import Table

DESCRIPTIONS = {
    "rpinn": "R-PINN as published. Points go where a gradient-recovery estimator on a fixed mesh "
    "finds that the network bends.",
    "hybrid": "rpinn's default. Half of the points follow the gradient-recovery estimator, on a "
    "mesh that refines itself, and half follow the residual.",
    "fi": "Failure-informed sampling, by Gao, Yan and Zhou. Points are added from a Gaussian that "
    "is fitted to the largest residuals.",
    "rba": "Residual-based attention, by Anagnostopoulos et al. No points are added, and each "
    "point's weight follows its residual.",
    "rar": "Residual-based refinement, by Lu, Meng, Mao and Karniadakis. The points with the "
    "largest residuals are added.",
    "rar_d": "By Wu et al. Points are added at random, in proportion to the squared residual.",
    "rad": "By Wu et al. Points are drawn afresh, more densely where the residual is large.",
    "uniform": "The control. Points are drawn afresh, uniformly.",
}
_OPTIMIZERS = {"gauss_newton": "Gauss–Newton steps", "lbfgs": "L-BFGS", "adam": "Adam"}
_AIDS = {
    "scaling": "scaled unknowns and residuals",
    "volume_weights": "residuals weighted by volume",
    "continuation": "continuation where a problem asks for it",
    "redraw_every": "points redrawn during training",
}
_MOST_PROBLEMS, _MOST_GALLERIES, _MOST_VARIANTS = 40, 4, 8


def write_report(folder: Path, name: str, summary: Summary) -> None:
    """Write the page, with the figures that it finds in the folders of problems and runs."""
    outcomes, sections = summary.outcomes, list[Section]()
    finished = [outcome for outcome in outcomes if outcome.failure is None]
    is_study = not len(outcomes) == len(finished) == 1
    for problem in list(summary.problems)[:_MOST_PROBLEMS]:
        sections.append(section := _section(problem, summary))
        compared = pictures(folder / problem) if is_study and section.galleries else []
        section.pictures = [p for p in compared if p.kind != "sequences" or len(sections) == 1]
    study = {
        "summary": summary,
        "methods": {o.run.method: DESCRIPTIONS[o.run.method] for o in outcomes},
        "trainings": _variants({outcome: _training(outcome) for outcome in finished}),
        "failures": [f"{_title(o)}: {o.failure}" for o in outcomes if o.failure is not None],
        "warnings": [f"{_title(o)}: {text}" for o in finished for text in o.metrics["warnings"]],
    }
    settings = {o: flattened(o.run.settings.model_dump(mode="json")) for o in outcomes}
    rows = [
        [key, "; ".join(_variants({o: setting_text(settings[o][key]) for o in outcomes}))]
        for key in settings[outcomes[0]]
    ]
    notes = [section.folder / "figures" / "renderer.txt" for section in sections if section.metrics]
    write_page(
        folder / "report.html",
        name,
        sections,
        study=is_study and study,
        settings=Table("Settings", ["Setting", "Value"], rows),
        renderers=sorted({note.read_text(encoding="utf-8") for note in notes if note.is_file()}),
    )


def _section(problem: str, summary: Summary) -> Section:
    """Show the answer of the best group, and the figures of the first seeds of some."""
    section = Section(problem, verdict="no run finished.", table=summary.details[problem])
    if not (groups := [group for group in summary.problems[problem] if group.finished]):
        return section
    best, section.verdict = _verdict(groups, summary.published.lowest(problem))
    for group in sorted(groups, key=lambda group: group is not best)[:_MOST_GALLERIES]:
        section.galleries[f"{group.label}, seed {group.run.seed}"] = pictures(group.run.folder)
    section.folder, section.metrics = best.run.folder, best.final()[0]
    if (path := last_folder(best.run) / "model.safetensors").is_file():
        section.answer = load_answer(path)
    return section


def _verdict(groups: Sequence[Group], published: tuple[float, str] | None) -> tuple[Group, str]:
    """Choose the best group, and say how it did. True errors never compete with estimates."""
    finals = [metrics for group in groups for metrics in group.final()]
    key = "relative_l2" if known(finals, "relative_l2") else "estimated_relative_l2"
    if not (errors := {g: median(values) for g in groups if (values := known(g.final(), key))}):
        return groups[0], "the error is not known, since there is no reference and no estimate."
    best = min(errors, key=errors.__getitem__)
    text = f"{key.replace('_l2', ' L2').replace('_', ' ')} error {errors[best]:.2e} by "
    makers = f"{' or '.join(best.makers)} (method {best.label})"
    text += best.label if best.makers == [NETWORK] else makers
    text += f", the lowest of {len(errors)}." if len(errors) > 1 else "."
    if published:
        text += " The lowest published is {:.2e}, by the method {}.".format(*published)
    missed = known(finals, "converged").count(False)
    return best, text + f" Not converged: {missed} of {len(finals)}." * bool(missed)


def _title(outcome: Outcome) -> str:
    return f"{outcome.run.problem}, {label(outcome.run)}, seed {outcome.run.seed}"


def _training(outcome: Outcome) -> str:
    settings, network = outcome.run.settings, outcome.metrics["network"]
    training = settings.training
    text = f"A {network['depth']} × {network['width']} network (layers × neurons) was trained by "
    text += _OPTIMIZERS[training.optimizer]
    if training.pretrain_steps and training.steps:
        steps = training.pretrain_steps + settings.iterations * training.steps
        text += f", for at most {steps:,} steps in all"
    aids = [words for name, words in _AIDS.items() if getattr(training, name) != 0]
    return text + f", with {', '.join(aids)}" * bool(aids)


def _variants(texts: dict[Outcome, str]) -> list[str]:
    """List the texts that runs have; and if there are several, with each the runs that have it."""
    users = defaultdict(list)
    for outcome, text in texts.items():
        users[text].append(f"{outcome.run.problem} by {outcome.run.method}")
    lines = []
    for text, runs in list(users.items())[:_MOST_VARIANTS]:
        names = ", ".join(dict.fromkeys(runs)) if len(set(runs)) <= 4 else f"{len(runs):,} runs"
        lines.append(f"{text} ({names})" if len(users) > 1 else text)
    return lines + ["…"] * (len(users) > len(lines))
