"""`rpinn predict`: a model's values at the points of a table."""

import logging
import sys
from pathlib import Path

import numpy as np

from rpinn.formats.tables import read_table
from rpinn.network.model import load_model

log = logging.getLogger("rpinn")

# As for measurements: a curved boundary lies outside a mesh's facets by a part of a cell.
_SLACK_OF_MESH, _SLACK_OF_BOX = 0.25, 1e-4


def predict(model: Path, points: Path) -> None:
    network = load_model(model)
    domain = network.statement.domain
    table = read_table(points, domain.coordinates)
    places = np.column_stack([table.columns[name] for name in domain.coordinates])
    inside = (np.abs(domain.to_unit(places) - 0.5) <= 0.5 + _SLACK_OF_BOX).all(axis=1)
    if domain.mesh is not None:
        inside &= domain.contains(places, _SLACK_OF_MESH)
    if not inside.all():
        log.warning(
            "%s: %d of %d points lie outside the domain, the first on line %d. "
            "The network was not trained there.",
            *(points, np.sum(~inside), len(places), table.lines[inside.argmin()]),
        )
    print(",".join((*domain.coordinates, *network.statement.unknowns)))
    rows = np.column_stack([places, network(places)])
    sys.stdout.writelines(",".join(map(repr, row.tolist())) + "\n" for row in rows)
