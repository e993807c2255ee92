from collections.abc import Callable
from pathlib import Path

import pytest

from rpinn.study.read import Study, read_study

PROBLEM = """\
domain: {x: [0, 1], y: [0, 1]}
parameters:
  c: {value: 1, continue_from: 2}
equations:
  - -c*laplace(u) = exact
conditions:
  boundary: u = exact
exact:
  u: sin(3*x)*y
"""


@pytest.fixture
def study(tmp_path: Path, monkeypatch: pytest.MonkeyPatch) -> Callable[[str], Study]:
    """Reads a study of bowl.yaml in a fresh working folder, given its lines from the second."""
    monkeypatch.chdir(tmp_path)
    Path("bowl.yaml").write_text(PROBLEM)

    def read(text: str = "") -> Study:
        Path("s.yaml").write_text(text if "problems:" in text else f"problems: [bowl.yaml]\n{text}")
        return read_study(Path("s.yaml"))

    return read
