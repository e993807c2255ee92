import os
import subprocess
import sys
import tempfile
from pathlib import Path

from rpinn.base.caches import find_cache_home

PROGRAM = """\
from rpinn.base.caches import cached_njit

@cached_njit()
def twice(x):
    return 2 * x

print(twice(21), sum(twice.stats.cache_hits.values()))
"""


def test_each_processor_has_a_cache_even_where_package_and_home_are_read_only(tmp_path):
    (tmp_path / "program.py").write_text(PROGRAM)
    for blocked in ("__pycache__", "home"):
        (tmp_path / blocked).touch()  # a file stops even root from making that folder
    own = {k: v for k, v in os.environ.items() if k not in ("XDG_CACHE_HOME", "NUMBA_CACHE_DIR")}
    own |= {"HOME": str(tmp_path / "home"), "TMPDIR": str(tmp_path)}

    def run(**more):
        command = [sys.executable, tmp_path / "program.py"]
        return subprocess.check_output(command, env=own | more, text=True).split()

    assert [run(), run(NUMBA_CPU_NAME="generic"), run()] == [["42", "0"], ["42", "0"], ["42", "1"]]
    assert len(list(tmp_path.glob("rpinn-cache-*/**/*.nbi"))) == 2


def test_a_temporary_folder_that_others_can_write_to_is_not_used(tmp_path, monkeypatch):
    (shared := tmp_path / f"rpinn-cache-{os.getuid()}").mkdir()
    shared.chmod(0o777)
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
    monkeypatch.setattr(os, "environ", {"XDG_CACHE_HOME": str(shared)})
    find_cache_home()
    chosen = Path(os.environ["XDG_CACHE_HOME"])
    assert chosen != shared and chosen.stat().st_mode & 0o777 == 0o700
