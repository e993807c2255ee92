import os
import re
import subprocess
import sys
import time
from collections import Counter
from collections.abc import Callable
from pathlib import Path

import pytest

from rpinn.base.files import write_text
from rpinn.cli import main
from rpinn.cli.init import init
from rpinn.view import draw, report

ROD = """\
domain: {x: [0, 1]}
equations:
  - -u_xx = exact
conditions:
  boundary: u = exact
exact:
  u: sin(5*x)
settings:
  iterations: 1
  tolerance: null
  network: {depth: 2, width: 6}
  training: {pretrain_steps: 30, steps: 20, redraw_every: 10, stop_early: false}
  points: {background: 60, adaptive: 20, pool: 200}
  mesh: {cells: 20}
  plots: {renderer: matplotlib, dpi: 30}
"""


class Folder:
    """A study folder from `rpinn init`, with config/rod.yaml, and commands that run in it."""

    def __init__(self, path: Path) -> None:
        init(path)
        self.path, self.prefix, self.started = path, [], []
        self.write("config/rod.yaml", ROD)
        search = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
        self.environment = os.environ | {"PATH": search}

    def write(self, name: str, text: str) -> None:
        (self.path / name).write_text(text, encoding="utf-8")

    def start(self, *command: str) -> subprocess.Popen:
        process = subprocess.Popen(
            [*self.prefix, *command],
            cwd=self.path,
            env=self.environment,
            stdout=subprocess.PIPE,
            stderr=subprocess.STDOUT,
            text=True,
            start_new_session=True,
        )
        self.started.append(process)
        return process

    def run(self, *command: str, status: int = 0) -> str:
        return self.wait(self.start(*command), status)

    def wait(self, process: subprocess.Popen, status: int = 0) -> str:
        """The output, which ends only when every job that inherited it has ended too."""
        output = process.communicate(timeout=900)[0]
        assert process.returncode == status and "Traceback" not in output, output
        return output

    def snakemake(self, *arguments: str, status: int = 0) -> Counter:
        """The jobs that it ran, or would run, by rule."""
        before = set(self.path.glob(".snakemake/log/*"))
        self.output = self.run("snakemake", "--cores", "2", *arguments, status=status)
        logs = [log.read_text() for log in set(self.path.glob(".snakemake/log/*")) - before]
        listing = "".join(logs) or self.output
        rules = Counter(re.findall(r"^ *(?:local)?rule (\w+):$", listing, re.MULTILINE))
        del rules["all"]
        return rules

    def wait_until(self, process: subprocess.Popen, condition: Callable[[], object]) -> None:
        deadline = time.monotonic() + 300
        while not condition():
            assert process.poll() is None, process.communicate()[0]
            assert time.monotonic() < deadline
            time.sleep(0.05)


@pytest.fixture
def folder(tmp_path: Path):
    made = Folder(tmp_path / "mon étude")
    yield made
    for process in made.started:
        process.kill()
        process.stdout.close()
        process.wait()


@pytest.fixture
def rod(tmp_path, monkeypatch):
    """rod.yaml, in a new working folder."""
    monkeypatch.chdir(tmp_path)
    Path("rod.yaml").write_text(ROD)
    return Path("rod.yaml")


@pytest.fixture
def solve(rod, capsys):
    """Runs `rpinn solve` in this process, with stand-ins for the slow figures and report."""

    def run(line="rod.yaml --out out", status=0):
        found = main(["solve", "--cores", "1", *line.split()])
        printed = "".join(capsys.readouterr())
        assert found == status, printed
        return printed

    def figures(run, _):
        write_text(run.folder / "figures/solution.png", "a picture")

    def page(folder, *_):
        write_text(folder / "report.html", "a page")

    with pytest.MonkeyPatch.context() as run.stand_ins:
        run.stand_ins.setattr(draw, "draw_run", figures)
        run.stand_ins.setattr(report, "write_report", page)
        yield run
