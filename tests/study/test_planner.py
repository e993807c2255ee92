"""Which jobs an edit makes new. tests/workflow shows that just those then run."""

import ast
import shutil
from collections import Counter
from pathlib import Path

import pytest

from rpinn.study.plan import keys
from rpinn.study.plan.planner import plan_study

ADAPTING = {"estimate", "sample", "retrain", "assess"}
TRAINING = {"pretrain", *ADAPTING}
PUBLISHING = {"evaluate", "finish", "figures", "compare", "summary", "page"}
PICTURES = {"figures", "compare", "page"}


def jobs(study):
    return {(job.rule, job.folder, job.key) for job in plan_study(study).jobs.values()}


def renewed(before, study):
    return Counter(rule for rule, _, _ in jobs(study) - before)


@pytest.mark.parametrize(
    ("method", "setting", "rules"),
    [
        ("hybrid", "plots.dpi: 77", PICTURES),
        ("hybrid", "error_estimate.enabled: false", {"assess"} | PUBLISHING),
        ("hybrid", "training.steps: 7", ADAPTING | PUBLISHING),
        ("hybrid", "tolerance: 0.1", ADAPTING | PUBLISHING),
        ("hybrid", "network.width: 7", TRAINING | PUBLISHING),
        ("hybrid", "training.continuation: false", TRAINING | PUBLISHING),
        ("hybrid", "hybrid.eta_share: 0.77", TRAINING | PUBLISHING),
        ("hybrid", "mesh.cells: 7", {"mesh"} | TRAINING | PUBLISHING),
        ("hybrid", "training.learning_rate: 0.5, fi.samples: 77", {"finish", "summary"} | PICTURES),
        ("fi", "fi.samples: 77", ADAPTING | PUBLISHING),
        ("fi", "points.adaptive: 77", ADAPTING | PUBLISHING),
        ("fi", "estimator.recovery: zz", {"estimate"} | PUBLISHING),
        ("rba", "rba.rate: 0.5", TRAINING | PUBLISHING),
        ("uniform", "points.adaptive: 77", TRAINING | PUBLISHING),
    ],
)
def test_a_setting_renews_just_what_reads_it(study, method, setting, rules):
    def fixed(more=""):
        steps = "training.pretrain_steps: 120"
        return study(f"methods: {method}\nsettings: {{{steps}, answer: network, {more}}}")

    before = jobs(fixed("" if "error_estimate" not in setting else "tolerance: null"))
    assert set(renewed(before, fixed(setting))) == rules


@pytest.mark.parametrize(
    ("setting", "retrained"), [("tolerance: 1e-8", 3), ("tolerance: 1e-3", 4), ("budget: 900", 4)]
)
def test_a_network_that_must_meet_the_tolerance_reuses_what_it_can(study, setting, retrained):
    before = jobs(study("settings: {answer: network}"))
    new = renewed(before, study(f"settings: {{answer: network, {setting}}}"))
    assert (new["pretrain"], new["retrain"], new["correct"]) == (0, retrained, 0)


def test_a_tighter_tolerance_or_another_output_repeats_only_the_correction(study):
    before = jobs(study(asked := "settings: {answer: corrected}"))
    tighter = study("settings: {answer: corrected, tolerance: 1e-9}")
    assert set(renewed(before, tighter)) == {"correct"} | PUBLISHING
    with Path("bowl.yaml").open("a") as file:
        file.write("outputs: {total: integral(u)}")
    assert set(renewed(before, study(asked))) == {"correct"} | PUBLISHING


def test_no_stage_under_a_time_limit_serves_a_run_without_it(study):
    shared = jobs(study()) & jobs(study("settings: {time_limit: 5}"))
    assert {rule for rule, _, _ in shared} == {"mesh"}


def test_one_more_iteration_adds_one_of_each_stage(study):
    before = jobs(study("settings: {iterations: 2, answer: network}"))
    new = renewed(before, study("settings: {iterations: 3, answer: network}"))
    assert new == dict.fromkeys(ADAPTING | PUBLISHING, 1)


@pytest.mark.parametrize(("redraw", "count"), [(0, 2), (5, 6)])
def test_methods_share_the_pretraining_that_they_would_do_alike(study, redraw, count):
    methods = "methods: [hybrid, rpinn, fi, rba, rar, rar_d, rad, uniform]"
    whole = study(f"{methods}\nsettings: {{training.redraw_every: {redraw}}}")
    assert renewed(set(), whole)["pretrain"] == count


def test_studies_share_stages_and_seeds_do_not(study):
    before = jobs(study("name: a"))
    assert set(renewed(before, study("name: b"))) == PUBLISHING
    assert set(renewed(before, study("name: a\nseeds: 1"))) >= TRAINING | PUBLISHING


def test_training_waits_for_the_error_estimate_only_with_a_tolerance(study):
    for text, waits in (
        ("settings: {tolerance: null}", False),
        ("settings: {tolerance: 0.1}", True),
    ):
        retrains = [job for job in plan_study(study(text)).jobs.values() if job.rule == "retrain"]
        assert {"assessed" in job.needs for job in retrains} == {waits}


@pytest.mark.parametrize(
    ("file", "old", "new", "rules"),
    [
        ("bowl.yaml", "equations:", "# A comment.\n\nequations:", set()),
        ("bowl.yaml", "= 1", "= 2", {"mesh"} | TRAINING | PUBLISHING),
        ("data.csv", "0.25", "0.26", {"mesh"} | TRAINING | PUBLISHING),
        ("data.csv", ",", ";", set()),
        ("line.msh", "2 0.5 0 0", "2 0.4 0 0", {"mesh"} | TRAINING | PUBLISHING),
        ("reference.csv", "0.25", "0.26", PUBLISHING),
    ],
)
def test_a_file_counts_by_its_meaning(study, file, old, new, rules):
    Path("bowl.yaml").write_text(
        "domain: {mesh: line.msh}\nequations: u_xx = 1\ndata: data.csv\nreference: reference.csv"
    )
    Path("line.msh").write_text(
        "$MeshFormat\n2.2 0 8\n$EndMeshFormat\n$Nodes\n3\n1 0 0 0\n2 0.5 0 0\n3 1 0 0\n$EndNodes\n"
        "$Elements\n2\n1 1 2 1 1 1 2\n2 1 2 1 1 2 3\n$EndElements\n"
    )
    for table in ("data.csv", "reference.csv"):
        Path(table).write_text("x,u\n0.5,0.25\n1,1\n")
    before, text = jobs(study()), Path(file).read_text()
    assert old in text
    Path(file).write_text(text.replace(old, new))
    assert set(renewed(before, study())) == rules


@pytest.fixture
def edit_code(tmp_path, monkeypatch):
    copy = tmp_path / "copy"
    shutil.copytree(keys.PACKAGE, copy, ignore=shutil.ignore_patterns("__pycache__"))
    monkeypatch.setattr(keys, "PACKAGE", copy)

    def forget():
        keys._read.cache_clear()
        keys.code_digest.cache_clear()

    def append(file, line):
        with (copy / file).open("a") as source:
            source.write(line + "\n")
        forget()

    forget()
    yield append
    forget()


def test_code_renews_just_what_uses_it(study, edit_code):
    read = study("settings: {tolerance: null}")
    for file, line, rules in [
        ("network/kernel.py", "# A comment.", set()),
        ("sample/fi.py", "X = 1", set()),
        ("view/draw.py", "X = '#1'  # It's a colour.", PICTURES),
        ("train/adam.py", "X = 1", set()),
        ("view/draw.py", "X = 1", PICTURES),
        ("assess/assess.py", "X = 1", {"assess"} | PUBLISHING),
        ("network/kernel.py", "X = 1", TRAINING | PUBLISHING),
        ("sample/hybrid.py", "X = 1", TRAINING | PUBLISHING),
        ("train/gauss_newton.py", "X = 1", TRAINING | PUBLISHING),
    ]:
        before = jobs(read)
        edit_code(file, line)
        assert set(renewed(before, read)) == rules, file


def test_the_digest_reads_the_code_and_the_imports_that_python_does():
    for file in keys.PACKAGE.rglob("[!_]*.py"):
        module = ".".join(file.relative_to(keys.PACKAGE.parent).with_suffix("").parts)
        (code, imports), nodes = keys._read(module), list(ast.walk(ast.parse(file.read_bytes())))
        assert len(list(ast.walk(ast.parse(code)))) == len(nodes), module
        named = [node.module for node in nodes if isinstance(node, ast.ImportFrom)]
        named += [a.name for node in nodes if isinstance(node, ast.Import) for a in node.names]
        assert {name for name in named if name.startswith("rpinn")} <= set(imports), module


def test_resources_grow_with_the_problem(study):
    def job(rule, settings):
        planned = plan_study(study(f"settings: {{{settings}}}")).jobs.values()
        return next(job for job in planned if job.rule == rule)

    sizes = [f"tolerance: null, network: {{depth: 4, width: {n}}}" for n in (5, 50)]
    small, wide = (job("pretrain", size) for size in sizes)
    assert wide.megabytes - small.megabytes > 32 * 7851**2 / 1e6 - 2
    assert wide.minutes > small.minutes
    for rule, answer in (("retrain", "network"), ("correct", "corrected")):
        long, short = (job(rule, f"answer: {answer}, budget: {n}") for n in (6000, 60))
        assert long.minutes > 50 > short.minutes
