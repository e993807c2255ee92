import csv

import numpy as np
import pytest

from rpinn.network.model import load_model
from rpinn.view.summary import Summary


@pytest.mark.parametrize(("name", "scored"), [("square", True), ("ring", False), ("ode", False)])
def test_published_errors_bring_ours_on_a_grid(published, tmp_path, name, scored):
    """The ring has no reference, and the ODE one coordinate."""
    run, table = published(name), tmp_path / "published.csv"
    table.write_text(f"problem,method,iteration,relative_l2,linf\n{name},fi,1,0.1,0.2\n")
    Summary([run], {}, table).write(tmp_path)
    row = next(csv.DictReader((tmp_path / "summary.csv").read_text().splitlines()))
    assert ("100 × 100 grid" in (tmp_path / "tables.md").read_text(encoding="utf-8")) == scored
    assert "grid_linf" not in Summary([run], {}).outcomes[0].metrics
    if scored:
        x, y = np.mgrid[0:1:100j, 0:2:100j].reshape(2, -1)
        model = load_model(run.folder / "iter_1" / "model.safetensors")
        error = model(np.column_stack([x, y]))[:, 0] - (x**2 + y)
        assert float(row["grid_linf"]) == pytest.approx(np.abs(error).max())
        relative = np.linalg.norm(error) / np.linalg.norm(x**2 + y)
        assert float(row["grid_relative_l2"]) == pytest.approx(relative)
