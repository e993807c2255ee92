"""The manual's links resolve, its examples work, and its tables agree with the code."""

import csv
import json
import math
import re
import shlex
import subprocess
import sys
from pathlib import Path

import pytest

import rpinn
from rpinn.problem import statement
from rpinn.problem.language import expressions, loads, syntax
from rpinn.problem.reading import modes, schema

ROOT = Path(__file__).parents[1]
PAGES = sorted([*ROOT.glob("README.md"), *ROOT.glob("config/README.md"), *ROOT.glob("docs/*.md")])
REFERENCE = "".join(
    (ROOT / f"docs/{name}.md").read_text(encoding="utf-8")
    for name in ("problem-file", "expressions")
)
TUTORIAL = (ROOT / "docs/tutorial.md").read_text(encoding="utf-8")
# A block of code: the name of its file if the line before ends with one, its language, its text.
BLOCK = re.compile(r"(?:`([\w.]+)`:\n\n)?^```(\w*)\n(.*?)^```$", re.MULTILINE | re.DOTALL)
README = (ROOT / "README.md").read_text(encoding="utf-8")
PROBLEMS = [text for _, language, text in BLOCK.findall(REFERENCE + README) if language == "yaml"]
QUICK = ["--cores", "1", "--set", "plots.renderer=matplotlib", "--set", "plots.dpi=30"]


def prose(page):
    return BLOCK.sub("", page.read_text(encoding="utf-8"))


def anchors(page):
    headings = re.findall(r"^#+ (.*)", prose(page), re.MULTILINE)
    return [re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: str(page.relative_to(ROOT)))
def test_relative_links_resolve(page):
    text = re.sub(r"`[^`\n]*`", "", prose(page))
    for link in re.findall(r"\]\((?!\w+:)([^)\s]+)", text):
        path, _, anchor = link.partition("#")
        target = (page.parent / path).resolve() if path else page
        assert target.exists() and target.is_relative_to(ROOT.resolve()), link
        assert not anchor or anchor in anchors(target), link


@pytest.mark.parametrize("text", PROBLEMS, ids=len)
def test_the_manuals_problems_train(read, text):
    file = read(text)
    assert file.problem.free_boundary is None
    settings = {
        "iterations": 0,
        "network": {"depth": 2, "width": 8},
        "training": {"pretrain_steps": 3},
        "points": {"background": 100, "adaptive": 0, "conditions": 50},
        "error_estimate": {"enabled": False},
    }
    solution = rpinn.solve(file.document.path, settings=settings, threads=1, progress=False)
    assert list(solution.unknowns) == file.document.content.get("unknowns", ["u"])
    assert solution.metrics["steps"] == 3


def test_the_reference_has_every_key_function_and_limit():
    functions = [*expressions._ARGUMENTS, *expressions.REDUCTIONS]
    for name in (*schema.KEYS, *(name for name in functions if not name.startswith("arc"))):
        assert re.search(rf"`{name}[`(]", REFERENCE), name
    limits = [schema.MAX_UNKNOWNS, statement.MAX_RANGES, schema.MAX_ARGUMENTS, schema.MAX_ENTRIES]
    limits += [expressions.MAX_ORDER, syntax.MAX_LENGTH]
    limits += [syntax.MAX_DEPTH, expressions.MAX_TERMS, expressions.MAX_EXPONENT]
    limits += [loads.MAX_REPEATS, modes.MAX_MODES]
    table = REFERENCE.partition("## Limits")[2].partition("\n# ")[0]
    assert re.findall(r"\| ([\d,]+) \|$", table, re.MULTILINE) == [f"{n:,}" for n in limits]


def test_the_tutorial_from_an_empty_folder(tmp_path):
    def run(*arguments):
        options = {"cwd": tmp_path, "capture_output": True, "text": True, "timeout": 900}
        done = subprocess.run([sys.executable, *arguments], check=False, **options)
        assert done.returncode == 0, done.stderr
        return done.stdout

    printed = {}
    for name, language, text in BLOCK.findall(TUTORIAL):
        if name:
            (tmp_path / name).write_text(text, encoding="utf-8")
        elif language == "python":
            printed["python"] = run("-c", text)
        elif language != "sh":
            continue
        elif (words := shlex.split(text))[0] == "paraview":
            assert (tmp_path / words[1].removeprefix("--script=")).is_file()
        else:
            printed[words[1]] = run("-m", *words, *(QUICK if words[1] == "solve" else []))

    assert "free boundary  none" in printed["check"]
    for path in re.findall(r"`((?:pipe|foams)/[\w.]+)`", TUTORIAL):
        assert (tmp_path / path).is_file()
    pipe, wet = (json.loads((tmp_path / f"{n}/metrics.json").read_text()) for n in ("pipe", "wet"))

    def loss(foam):
        """By the shape factor of a circle in a square, which holds here to about 1e-5."""
        return 120 * math.pi / (math.log(64 / 50) / 0.4 + math.log(1.0787 * 200 / 64) / foam)

    assert pipe["converged"] and pipe["outputs"]["loss"] == pytest.approx(loss(0.035), rel=2e-4)
    for name, value, error in re.findall(r"^(\w+) = (\S+) ± (\S+)$", TUTORIAL, re.MULTILINE):
        bars = float(error) + pipe["output_errors"][name]
        assert pipe["outputs"][name] == pytest.approx(float(value), abs=3 * bars)
    skin, quarter = map(float, printed["python"].split())
    assert float(printed["predict"].splitlines()[1].split(",")[2]) == pytest.approx(skin)
    assert (skin, 4 * quarter) == pytest.approx((68.947, loss(0.035)), rel=1e-3)
    rows = list(csv.DictReader((tmp_path / "foams/outputs.csv").read_text().splitlines()))
    expected = [loss(float(row["foam"])) for row in rows]
    assert [float(row["loss"]) for row in rows] == pytest.approx(expected, rel=0.03)
    worst = max(abs(float(row["loss"]) - true) for row, true in zip(rows, expected, strict=True))
    assert worst < 3 * float(rows[0]["loss_estimated_error"]) + 1e-3
    assert wet["parameters"]["foam"] == pytest.approx(0.1, rel=0.02)
    assert wet["outputs"]["loss"] == pytest.approx(29.5, rel=0.02)
    assert b"T_estimated_error" in (tmp_path / "pipe/solution.vtu").read_bytes()
