import csv
import json
import re
import shutil
import subprocess
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from matplotlib.image import imsave

from rpinn.base.errors import InputError
from rpinn.sample.methods import METHODS
from rpinn.view import report
from rpinn.view.findings import closing_line
from rpinn.view.page import page
from rpinn.view.summary import Summary
from rpinn.view.tables.latex import latex
from rpinn.view.tables.published import read_published
from rpinn.view.tables.sheets import write_csv

PAPER = Path(__file__).parents[2] / "config" / "published_errors.csv"


@pytest.fixture
def metrics(published):
    return json.loads((published("square").folder / "metrics.json").read_text())


@pytest.fixture
def run_with(published, metrics, tmp_path):
    def make(error, seed, **changes):
        (folder := tmp_path / f"seed_{seed}").mkdir()
        last = metrics["iterations"][-1] | {"relative_l2": error}
        content = metrics | last | {"iterations": [metrics["iterations"][0], last]}
        (folder / "metrics.json").write_text(json.dumps(content))
        return replace(published("square"), folder=folder, seed=seed, **changes)

    return make


def publish_study(folder, name, *given):
    (summary := Summary(*given)).write(folder)
    report.write_report(folder, name, summary)


def text(folder, name):
    return (folder / name).read_text(encoding="utf-8")


def test_tables_give_the_median_and_range_beside_the_published_figure(run_with, tmp_path):
    runs = [run_with(e, seed, problem="two_peaks") for seed, e in enumerate([0.9, 0.001, 0.02])]
    publish_study(tmp_path, "study", runs, {}, PAPER)
    ours = "2.00e-02 (1.00e-03 – 9.00e-01)"
    assert f"| two_peaks | rpinn | 3 | {ours} | 8.40e-02 |" in text(tmp_path, "tables.md")
    assert f"| rpinn | 1 | {ours} | 6.78e-01 |" in text(tmp_path, "tables.md")
    assert r"two\_peaks & rpinn & 3 & $2.00\times10^{-2}$ (" in text(tmp_path, "tables.tex")
    words = re.sub("<[^>]*>", "", text(tmp_path, "report.html"))
    for part in (
        "The lowest published is 8.40e-02, by the method rpinn.",
        "R-PINN as published",
        "Lu, Jia",
    ):
        assert part in words
    assert (
        "1 × 4 network (layers × neurons) was trained by Gauss–Newton" in words
        and "paper.yaml" in words
    )
    rows = list(csv.DictReader(text(tmp_path, "summary.csv").splitlines()))
    assert [row["relative_l2"] for row in rows] == ["0.9", "0.001", "0.02"]


@pytest.mark.parametrize("others", [0, 1])
def test_a_failed_run_is_named_and_its_text_does_no_harm(published, run_with, tmp_path, others):
    failed = replace(published("square"), problem="<i>|", folder=tmp_path / "absent", seed=7)
    runs = [failed] + [run_with(0.1, s) for s in range(others)]
    publish_study(tmp_path, "<script>", runs, {failed.folder: "=1+1 <script>"})
    row = next(csv.DictReader(text(tmp_path, "summary.csv").splitlines()))
    assert (row["status"], row["failure"], row["relative_l2"]) == ("failed", "'=1+1 <script>", "")
    html = text(tmp_path, "report.html")
    assert f"1 of {1 + others} runs failed" in html
    assert "&lt;i&gt;|, rpinn, seed 7: =1+1 &lt;script&gt;" in re.sub("</?span[^>]*>", "", html)
    assert html.count("<script") == 1 and "<i>" not in html
    assert r"| \<i\>\| | rpinn | 0 (1 failed) |" in text(tmp_path, "tables.md")


@pytest.mark.parametrize(
    ("given", "spelt"),
    [
        ("ν_2 & 5% #1 $a$", r"$\nu$\_2 \& 5\% \#1 \$a\$"),
        (
            "Wa\u0308rme, Wärme, 20 °C, m²",
            r"W\"{a}rme, W\"{a}rme, 20 $^\circ$C, m\textsuperscript{2}",
        ),
        (r"*[\input{x}] --", r"{*}{[}\textbackslash{}input\{x\}{]} -{}-"),
        ("热\x1b", r"$\langle$U+70ED$\rangle$$\langle$U+001B$\rangle$"),
    ],
)
def test_latex_spells_any_text_in_ascii(given, spelt):
    assert latex(given) == spelt


@pytest.mark.skipif(not shutil.which("pdflatex"), reason="LaTeX is not installed")
def test_the_tables_of_a_large_study_with_odd_names_compile(run_with, tmp_path):
    odd = "".join(map(chr, [*range(32, 0x500), *range(0x2010, 0x2100), 0x70ED, 0x1F525]))
    run, names = run_with(0.1, 0), ["*a", "[b]", *(odd[i : i + 25] for i in range(0, len(odd), 25))]
    Summary([replace(run, problem=name) for name in names], {}).write(tmp_path)
    assert text(tmp_path, "tables.tex").isascii()
    # booktabs is not in the least installation of LaTeX.
    rules = "".join(rf"\let\{name}rule\hline" for name in ("top", "mid", "bottom"))
    source = rf"\documentclass{{article}}\usepackage{{graphicx}}{rules}"
    source += r"\begin{document}\input{tables}\end{document}"
    command = ["pdflatex", "-halt-on-error", "-draftmode", "-jobname=article", source]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, input=b"", timeout=120)
    assert done.returncode == 0, done.stdout[-800:]
    assert "Missing character" not in text(tmp_path, "article.log")


def test_no_cell_of_a_sheet_starts_as_a_formula(tmp_path):
    cells = ["=1+1", "\t@a", "＋1", "a;-b", "a - b", -1.5]
    write_csv(tmp_path / "a.csv", ["=a"], [{"=a": cell} for cell in cells])
    expected = ["'=a", "'=1+1", "'@a", "'＋1", "a;'-b", "a - b", "-1.5"]
    assert text(tmp_path, "a.csv").splitlines() == expected


def test_a_single_run_leads_with_its_error_and_needs_no_other_file(published, tmp_path):
    publish_study(tmp_path, "one", [published("square")], {})
    html = text(tmp_path, "report.html")
    order = [
        "Estimated error of u",
        "relative L2 error",
        "x<sup>2</sup> + y",
        "network.depth",
        "numpy",
    ]
    places = [html.index(part) for part in order]
    assert places == sorted(places)
    assert not re.search(r'(src|href)="(?!data:|#)', html)


def test_the_page_of_a_large_study_is_bounded(run_with, tmp_path, monkeypatch):
    run = run_with(None, 0)
    (run.folder / "figures").mkdir()
    imsave(run.folder / "figures/error.png", np.random.default_rng(0).random((300, 300)))
    monkeypatch.setattr(page, "PAGE_BYTES", 100_000)
    runs = [replace(run, problem=f"p{n % 2}", variant={"iterations": n}) for n in range(1500)]
    publish_study(tmp_path, "large", runs, {})
    html = text(tmp_path, "report.html")
    assert len(html) < 300_000
    assert "more rows are in tables.md" in html
    assert "figures did not fit" in html and "data:image/webp" in html
    assert len(text(tmp_path, "summary.csv").splitlines()) == 1501


def test_the_closing_lines_of_a_network(metrics):
    metrics |= {"relative_l2": 0.03, "corrected_relative_l2": None, "warnings": ["Mind."]}
    metrics |= {"estimated_rms": {"u": 2.0}, "estimated_linf": 5.0, "units": {"u": "K"}}
    metrics |= {"estimated_relative_l2": 0.5, "estimated_by_variation": 0.6, "notes": []}
    metrics |= {"parameters": {"k": 0.1003, "c": 3}, "standard_errors": {"k": 0.0004}}
    metrics |= {"converged": None, "stop_reason": "it is a test"}
    assert closing_line(metrics).splitlines() == [
        "Estimated error of u: 2 K on average (RMS), and 5 K where it is largest.",
        "Estimated relative L2 error: 5.00e-01 of the solution's size. "
        "True relative L2 error: 3.00e-02.",
        "The answer is the network alone.",
        "Learned k = 0.1003 ± 0.0004.",
        "Training stopped after 20 steps and 0.0 CPU seconds: it is a test.",
        "Warning: Mind.",
    ]
    metrics |= dict.fromkeys(["estimated_relative_l2", "relative_l2", "linf"])
    metrics |= {"estimate_reason": "why", "estimated_rms": {}}
    assert closing_line(metrics).startswith("No error estimate: why.\n")


@pytest.mark.parametrize("uses_network", [True, False])
def test_the_closing_lines_give_both_errors_and_credit_what_did_the_work(published, uses_network):
    metrics = json.loads(text(published("rod").folder, "metrics.json"))
    metrics["correction"]["uses_network"] = uses_network
    _, ours, origin, *_ = closing_line(metrics).splitlines()
    assert f"{metrics['estimated_relative_l2']:.2e}" in ours and metrics["relative_l2"] < 1e-5
    assert f"{metrics['network_relative_l2']:.2e} (true)" in origin
    assert origin.startswith("The network was not used") != uses_network


def test_an_unbounded_output_has_no_number_and_a_noisy_fit_has_not_failed(metrics):
    metrics |= {"outputs": {"peak": None}, "unbounded": {"peak": "x = 0, y = 1"}, "warnings": []}
    lines = closing_line(metrics | {"converged": True, "limited_by_noise": True}).splitlines()
    assert "peak = unbounded, at x = 0, y = 1" in lines
    assert lines[-1] == "Fitted as well as the noise of the data allows."


def test_a_table_keeps_the_networks_errors_apart_and_skips_idle_iterations(published, tmp_path):
    run = published("rod")
    metrics = json.loads(text(run.folder, "metrics.json"))
    first, last = metrics["iterations"]
    metrics["iterations"] = [first, first, last]
    (tmp_path / "metrics.json").write_text(json.dumps(metrics))
    table = Summary([replace(run, folder=tmp_path)], {}).details["rod"]
    errors = {row[1]: row[table.header.index("Relative L2")] for row in table.rows}
    expected = {"0": first["relative_l2"], "2": last["network_relative_l2"]}
    expected["corrected"] = last["relative_l2"]
    assert errors == {stage: f"{error:.2e}" for stage, error in expected.items()}


def test_a_study_does_not_credit_its_method_with_what_elements_did(published, tmp_path):
    metrics = json.loads(text((run := published("rod")).folder, "metrics.json"))
    metrics["correction"]["uses_network"] = False
    (tmp_path / "metrics.json").write_text(json.dumps(metrics))
    publish_study(tmp_path, "two", [replace(run, folder=tmp_path, seed=s) for s in (0, 1)], {})
    assert "by finite elements (method rpinn)" in text(tmp_path, "report.html")
    assert "| rod | rpinn | finite elements |" in text(tmp_path, "tables.md")


def test_published_values_stand_beside_ours(published, tmp_path):
    (path := tmp_path / "values.csv").write_text("problem,output,value\nstring,f[1],2.10\n")
    ((_, name, theirs, ours, gap),) = Summary([published("string")], {}, path).values.rows
    assert (name, theirs, gap) == ("f[1]", "2.10", "-1.0e-01")
    assert float(ours.split(" ± ")[0]) == pytest.approx(2)


def test_the_tables_and_the_report_name_what_is_published_but_not_run(run_with, tmp_path):
    (path := tmp_path / "theirs.csv").write_text(
        "problem,method,iteration,relative_l2,linf\nsquare,rpinn,1,1,1\nbox,DeepXDE,1,1,1\n"
    )
    publish_study(tmp_path, "study", [run_with(0.1, seed) for seed in (0, 1)], {}, path)
    for name in ("tables.md", "report.html"):
        assert "Published, but not run here: method DeepXDE, problem box." in text(tmp_path, name)


def test_published_errors_are_read_as_any_table_is(tmp_path):
    text = "# Müller\nProblem; Method; Iteration; relative_l2; linf\n\na1 ; fi ;2,0;0,25;\n"
    (path := tmp_path / "errors.csv").write_text(text, encoding="utf-16")
    found = read_published(path)
    assert (found.errors["a1", "fi", "2"], found.credit) == ({"relative_l2": 0.25}, "Müller")


def test_each_method_has_its_description():
    assert set(report.DESCRIPTIONS) == set(METHODS)


@pytest.mark.parametrize("row", ["a,fi,one,0.1,0.1", "a,fi,1,-1,0.1", "a,fi,1.5,1,1", "a,fi,1"])
def test_a_bad_table_of_published_errors_is_refused(tmp_path, row):
    (path := tmp_path / "errors.csv").write_text(
        f"problem,method,iteration,relative_l2,linf\n{row}"
    )
    with pytest.raises(InputError, match=r"errors\.csv, line 2"):
        read_published(path)
