import re
from pathlib import Path

import pytest

from rpinn import InputError
from rpinn.study.read import read_study

CONFIG = Path(__file__).parents[2] / "config"


def test_a_list_of_problems_is_a_study(study):
    (run,) = study().runs
    assert (run.method, run.seed, run.folder) == ("hybrid", 0, Path("results/s/bowl/hybrid/seed_0"))


def test_later_layers_win(study):
    with Path("bowl.yaml").open("a") as file:
        file.write("settings: {iterations: 7, network: {depth: 2, width: 3}, mesh.cells: 9}")
    runs = study("""
methods: [rpinn, FI]
settings: {network: {depth: 5, width: 5}}
overrides:
  - {problem: bowl, method: [fi, rar], settings: {network.width: 6, mesh.cells: 10}}
sweep: {mesh.cells: 11}
""").runs
    found = [
        (s.iterations, s.network.depth, s.network.width, s.mesh.cells)
        for s in (r.settings for r in runs)
    ]
    assert found == [(7, 5, 5, 11), (7, 5, 6, 11)]


def test_an_included_study_lies_beneath_the_one_that_includes_it(study):
    Path("base").mkdir()
    Path("base/dish.yaml").write_text(Path("bowl.yaml").read_text())
    Path("base/first.yaml").write_text("seeds: [3, 4]\nsettings: {iterations: 5, mesh.cells: 5}")
    Path("base/second.yaml").write_text(
        "name: second\ninclude: first.yaml\nproblems: [dish.yaml]\nsweep: {network.depth: [1, 2]}\n"
        "overrides: [{problem: dish, settings: {network.width: 6, mesh.cells: 6, iterations: 6}}]"
    )
    Path("s.yaml").write_text("include: base/second.yaml\nseeds: 7\nsettings: {iterations: 7}")
    run, _ = read_study(Path("s.yaml")).runs
    assert run.folder == Path("results/s/dish/hybrid/network.depth=1/seed_7")
    assert (run.settings.iterations, run.settings.mesh.cells) == (7, 6)

    other, _ = study("include: base/second.yaml\nsweep: null").runs
    assert other.folder == Path("results/s/bowl/hybrid/seed_3")
    assert (other.settings.iterations, other.settings.mesh.cells) == (5, 5)


def test_a_fault_in_an_included_study_is_named_there(study):
    Path("base.yaml").write_text("\n\nsettings: {iteration: 1}")
    with pytest.raises(InputError, match=r"^base\.yaml, line 3: 'iteration' is not a setting"):
        study("include: base.yaml")
    for k in range(11):
        Path(f"{k}.yaml").write_text(f"include: {k + 1}.yaml")
    with pytest.raises(InputError, match="over 10 deep"):
        study("include: 0.yaml")


def test_methods_are_compared_at_fixed_effort_unless_a_tolerance_is_asked_for(study):
    def tolerances(text=""):
        return {run.settings.tolerance for run in study(f"methods: [fi, rar]\n{text}").runs}

    assert tolerances() == {None}
    assert tolerances("settings: {tolerance: 0.1}") == {0.1}
    with Path("bowl.yaml").open("a") as file:
        file.write("settings: {tolerance: 0.2}")
    assert tolerances() == {0.2}


def test_an_accent_may_be_a_character_of_its_own(study):
    Path("bowl.yaml").rename("cre\u0300me.yaml")
    text = "name: e\u0301tude\nproblems: [crème.yaml]\n"
    (run,) = study(text + "overrides: [{problem: cre\u0300me, settings: {iterations: 9}}]").runs
    assert (run.folder.parts[1:3], run.settings.iterations) == (("étude", "crème"), 9)


def test_a_list_of_sweeps_unites_their_combinations(study):
    runs = study("""
sweep:
  - {}
  - {mesh.cells: [4, 8], training: {scaling: [false]}}
  - {training.scaling: false, mesh.cells: [8, 16]}
""").runs
    assert [run.folder.parent.name for run in runs] == [
        "base",
        "mesh.cells=4+training.scaling=false",
        "mesh.cells=8+training.scaling=false",
        "training.scaling=false+mesh.cells=16",
    ]
    assert runs[1].variant == {"mesh.cells": 4, "training.scaling": False}


def test_a_methods_own_setting_is_swept_for_it_alone(study):
    runs = study("methods: [rad, uniform]\nsweep: {rad.power: [1, 2]}").runs
    folders = [run.folder.parent.relative_to("results/s/bowl").as_posix() for run in runs]
    assert folders == ["rad/rad.power=1", "rad/rad.power=2", "uniform"]


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("method: [fi]", "Did you mean 'methods'"),
        ("iterations: 3", "Put it under `settings`"),
        ("methods: [hybird]", "Did you mean 'hybrid'"),
        ("methods: []", "is empty"),
        ("seeds: [1, 1]", "twice"),
        ("seeds: [-1]", "whole number"),
        ("seeds: [true]", "whole number"),
        ("seeds: [[1]]", "whole number"),
        ("name: ../elsewhere", "cannot name a folder"),
        ("name: .stages", "cannot name a folder"),
        ("name: '{x}'", "cannot name a folder"),
        ("\nproblems: [bowl.yml]", "Did you mean 'bowl.yaml'"),
        ("\nproblems: [{a: 1}]", "path of a file"),
        ("include: s.yaml", "would include itself"),
        ("include: [a.yaml]", "path of a file"),
        ("published: none.csv", "there is no file"),
        ("settings: {network: {widht: 3}}", "Did you mean 'network.width'"),
        ("settings: [1]", "takes entries"),
        ("overrides: {method: fi}", "takes a list"),
        ("overrides: [{problem: bowls}]", "Did you mean 'bowl'"),
        ("overrides: [{method: fi, settings: {iteration: 1}}]", "Did you mean 'iterations'"),
        ("sweep: [3]", "takes entries"),
        ("sweep: {mesh.cells: []}", "no values"),
        ("sweep: {mesh.cell: [2]}", "Did you mean 'mesh.cells'"),
        ("sweep: {fi.samples: [1]}", "fi.samples cannot be"),
        (f"sweep: {{mesh.cells: {[*range(1, 200)]}, iterations: {[*range(200)]}}}", "Sweep less"),
        ("settings: {network.width: 1000}", "Gauss-Newton needs"),
        ("settings: {network.width: 4000, training.optimizer: adam}", "weights; the limit"),
        ("settings: {training.engine: fused, network.activation: sin}", "activation is sin"),
        ("settings: {mesh.cells: 2000}", "8,000,000 cells"),
        ("settings: {points.background: 9000000}", "points; the limit"),
        ("settings: {recad.epsilon: 0.02, mesh.cells: 5}\nmethods: rpinn", "must exceed 1/50"),
        ("settings: {tolerance: 0.1, error_estimate.enabled: false}", "needs the error estimate"),
        ("settings: {plots.sections: [{t: 1}]}", "not a coordinate"),
        ("settings: {plots.sections: [{y: 2}]}", "misses the domain"),
        ("settings: {plots.sections: [{x: 0.5, y: 0.5}]}", "is no line"),
    ],
)
def test_a_refusal_gives_the_line_and_a_remedy(study, text, words):
    with pytest.raises(InputError, match=rf"^s\.yaml, line 2: .*{re.escape(words)}"):
        study(text)


@pytest.mark.parametrize(
    ("names", "warning"),
    [
        ("bolw,fi", "no run has the problem 'bolw'.*Did you mean 'bowl'"),
        ("Bowl,fi", "no run has the problem 'Bowl'.*Did you mean 'bowl'"),
        ("bowl,R-PINN", "no run has the method 'R-PINN'.*Did you mean 'rpinn'"),
        ("bowl,rad", None),  # like rar, but a method of its own
        ("bowl2,fi", None),  # like bowl, but a problem of its own
        ("cavity,DeepXDE", None),
    ],
)
def test_a_published_name_that_is_nearly_a_runs_gets_a_warning(study, caplog, names, warning):
    Path("bowl2.yaml").touch()
    rows = f"problem,method,iteration,relative_l2,linf\nbowl,rpinn,1,0.1,0.1\n{names},1,0.1,0.1"
    Path("theirs.csv").write_text(rows)
    study("methods: [rpinn, fi, rar]\npublished: theirs.csv")
    assert len(caplog.messages) == bool(warning)
    assert not warning or re.search(rf"theirs\.csv, line 3: {warning}", caplog.text)


def test_the_default_epsilon_suits_any_mesh(study):
    assert study("methods: rpinn\nsettings: {mesh.cells: 2}").runs


def test_problems_get_folders_of_their_own_within_the_study(study):
    Path("other").mkdir()
    for name in ("...yaml", "other/Bowl.yaml"):
        Path(name).write_text(Path("bowl.yaml").read_text())
    assert study("problems: ['...yaml']").runs[0].folder == Path("results/s/__/hybrid/seed_0")
    with pytest.raises(InputError, match="would share a folder"):
        study("problems: [bowl.yaml, other/Bowl.yaml]")


@pytest.mark.parametrize("name", ["paper", "ablation_mesh", "ablation_background", "recovery"])
def test_the_papers_studies_have_none_of_our_additions(name):
    for training in (run.settings.training for run in read_study(CONFIG / f"{name}.yaml").runs):
        assert training.optimizer == "lbfgs"
        additions = ("scaling", "volume_weights", "continuation", "redraw_every", "stop_early")
        assert not any(getattr(training, addition) for addition in additions)


@pytest.mark.parametrize("path", sorted(CONFIG.glob("*.yaml")), ids=lambda path: path.stem)
def test_every_study_is_valid_and_gives_each_run_a_folder_of_its_own(path, caplog):
    runs = read_study(path).runs
    assert not caplog.messages
    assert 0 < len({run.folder for run in runs}) == len(runs)
