"""`rpinn run`, and what a person sees of a study."""

import json
import os
import pty
import re
import subprocess
from contextlib import suppress

ASCII = {"LC_ALL": "C", "PYTHONUTF8": "0", "PYTHONCOERCECLOCALE": "0"}


def test_a_study_from_windows_runs_under_an_ascii_locale_and_says_little(folder):
    folder.environment |= ASCII
    study = "name: e\u0301tude\nproblems: [rod.yaml]\nsettings: {iterations: 3, tolerance: 0.01}\n"
    (folder.path / "config/θ.yaml").write_text(study, encoding="utf-16")
    lines = folder.run("rpinn", "run", "config/θ.yaml", "tables").splitlines()

    run = folder.path / "results/étude/rod/hybrid/seed_0"
    metrics = json.loads((run / "metrics.json").read_text())
    figures = [f"{metrics[key]:.1e}" for key in ("estimated_relative_l2", "relative_l2")]
    assert ["rod", "hybrid", "1/1", *figures] in [line.split()[:5] for line in lines]
    assert [line.split()[-1] for line in lines if line.startswith(("problem ", "rod "))] == [
        "converged",
        "1/1",
    ]
    assert f"1/1 runs: rod/hybrid/seed_0 has ended, estimated error {figures[0]}" in lines
    assert lines[-1] == "The summary is results/étude/summary.csv."
    assert len(lines) < 14 and not re.search("[0-9a-f]{20}", " ".join(lines))
    # The tolerance was met at once, so later iterations repeat the first.
    assert [entry["iteration"] for entry in metrics["iterations"]] == [0, 1, 2, 3]
    assert (run / "iter_3/solution.vtu").read_bytes() == (run / "iter_0/solution.vtu").read_bytes()


def test_rpinn_run_never_lets_snakemake_fill_a_template(folder):
    template = "__use_yte__: true\nproblems: [rod.yaml]\nname: ?open('ran', 'w').name\n"
    folder.write("config/config.yaml", template)
    output = folder.run("rpinn", "run", "--configfile", "config/config.yaml", status=2)
    assert output.startswith("error: config/config.yaml, line 1: '__use_yte__' is not known")
    assert not (folder.path / "ran").exists()


def test_a_terminal_gets_bars_and_a_killed_picture_costs_no_result(folder):
    # Every Python of this solve reads this, and that of the figures' job dies of it.
    kill = "import os, sys\nif sys.argv[-1].startswith('figures:'): os.kill(os.getpid(), 9)"
    folder.write("sitecustomize.py", kill)
    search = os.pathsep.join([str(folder.path), *filter(None, [os.environ.get("PYTHONPATH")])])
    ours, theirs = pty.openpty()
    with subprocess.Popen(
        ["rpinn", "solve", "config/rod.yaml", "--out", "out", "--set=iterations=0"],
        cwd=folder.path,
        env=folder.environment | {"TERM": "xterm", "COLUMNS": "100", "PYTHONPATH": search},
        stdout=theirs,
        stderr=theirs,
    ) as process:
        os.close(theirs)
        seen = b""
        with suppress(OSError), os.fdopen(ours, "rb", buffering=0) as terminal:
            while piece := terminal.read(4096):
                seen += piece
    text = re.sub(r"\x1b\[[\d;?]*\w", "", seen.decode())
    assert process.returncode == 1
    assert re.search(r"rod [━╸╺ ]+\d:\d\d:\d\d", text), text
    assert "error: figures was killed or could not start" in text and "localrule" not in text
    assert json.loads((folder.path / "out/metrics.json").read_text())["relative_l2"] < 0.1
    assert (folder.path / "out/report.html").is_file()
