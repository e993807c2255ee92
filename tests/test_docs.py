"""The manual's links resolve, its examples work, and its tables agree with the code."""

import json
import re
import shlex
import subprocess
import sys
from pathlib import Path

import pytest

import rpinn
from rpinn.problem import expressions, family, schema, syntax

ROOT = Path(__file__).parents[1]
PAGES = sorted([*ROOT.glob("README.md"), *ROOT.glob("config/README.md"), *ROOT.glob("docs/*.md")])
REFERENCE = (ROOT / "docs/problem-file.md").read_text(encoding="utf-8")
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
    assert (file.problem.warnings, file.problem.free_boundary) == ((), None)
    settings = {
        "iterations": 0,
        "network": {"depth": 2, "width": 8},
        "training": {"pretrain_steps": 3},
        "points": {"background": 100, "adaptive": 0, "conditions": 50},
        "error_estimate": {"enabled": False},
    }
    solution = rpinn.solve(file.document.path, settings=settings, threads=1, progress=False)
    assert (solution.unknowns, solution.metrics["steps"]) == (file.problem.unknowns, 3)


def test_the_reference_has_every_key_function_and_limit():
    functions = [*expressions._FUNCTIONS, *expressions._OPERATORS, *expressions._VARIADIC]
    functions += expressions.REDUCTIONS
    for name in (*schema.KEYS, *(name for name in functions if not name.startswith("arc"))):
        assert re.search(rf"`{name}[`(]", REFERENCE), name
    limits = [schema.MAX_UNKNOWNS, family.MAX_RANGES, schema.MAX_ARGUMENTS, schema.MAX_ENTRIES]
    limits += [expressions.MAX_ORDER, syntax.MAX_LENGTH]
    limits += [syntax.MAX_DEPTH, expressions.MAX_TERMS, expressions.MAX_EXPONENT]
    assert re.findall(r"\| ([\d,]+) \|$", REFERENCE, re.MULTILINE) == [f"{n:,}" for n in limits]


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
        elif (words := shlex.split(text))[0] == "paraview":
            assert (tmp_path / words[1].removeprefix("--script=")).is_file()
        else:
            printed[words[1]] = run("-m", *words, *(QUICK if words[1] == "solve" else []))

    assert "free boundary  none" in printed["check"]
    for path in re.findall(r"`(rod/[\w.]+)`", TUTORIAL):
        assert (tmp_path / path).is_file()
    predicted = [row.split(",")[2] for row in printed["predict"].splitlines()[1:]]
    for values in (predicted, re.findall(r"\d+\.\d+", printed["python"])):
        assert list(map(float, values)) == pytest.approx([64.25, 51.29], abs=0.01)
    fit, plate = (
        json.loads((tmp_path / f"{n}/metrics.json").read_text()) for n in ("fit", "plate")
    )
    assert fit["parameters"]["alpha"] == pytest.approx(4e-6, rel=0.02)
    assert plate["estimated_relative_l2"] < 1e-2
    assert b"T_estimated_error" in (tmp_path / "plate/solution.vtu").read_bytes()
