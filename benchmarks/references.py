"""Score three examples against other people's solutions, which are not part of this project.

python benchmarks/references.py results/examples FOLDER_OF_SOLUTIONS
"""

import argparse
from pathlib import Path

import numpy as np
from common import header, row
from scipy.io import loadmat

import rpinn
from rpinn.base.arrays import Floats
from rpinn.formats.tables import read_table

_FILES = {
    "burgers_mild": "Burgers.npz",  # lu-group/pinn-sampling
    "allen_cahn": "AC.mat",  # soanagno/rba-pinns
    "four_holes": "poisson1_cg_data.dat",  # i207M/PINNacle
}


def read_solution(path: Path) -> tuple[Floats, Floats]:
    """Points (n, 2) and values (n,)."""
    if path.suffix == ".dat":
        columns = read_table(path, ["x", "y", "u"]).columns
        return np.column_stack([columns["x"], columns["y"]]), columns["u"]
    if path.suffix == ".mat":
        x, t, u = map(loadmat(path).get, ("x", "tt", "uu"))
    else:
        x, t, u = map(np.load(path).get, ("x", "t", "usol"))
    return np.stack(np.meshgrid(x, t, indexing="ij"), axis=-1).reshape(-1, 2), u.ravel()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("study", type=Path, help="a study's results")
    parser.add_argument("solutions", type=Path, help=f"holds {', '.join(_FILES.values())}")
    arguments = parser.parse_args()
    print(header("Run", "Against", "Relative L2", "L-infinity"))
    for problem, name in _FILES.items():
        for run in sorted(arguments.study.glob(f"{problem}/**/seed_*")):
            points, values = read_solution(arguments.solutions / name)
            last = max(run.glob("iter_*"), key=lambda folder: int(folder.name[5:]))
            error = rpinn.load(last / "model.safetensors")(points)[:, 0] - values
            errors = np.linalg.norm(error) / np.linalg.norm(values), np.abs(error).max()
            print(row(run.relative_to(arguments.study), name, *(f"{e:.1e}" for e in errors)))


if __name__ == "__main__":
    main()
