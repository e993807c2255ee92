"""The elements of an Abaqus or CalculiX deck, and where its nodes lie."""

import re

import numpy as np
from scipy.spatial import KDTree
from scipy.spatial.transform import Rotation

from rpinn.base.arrays import Floats, Indices
from rpinn.formats.mesh.abaqus_cards import Card
from rpinn.formats.mesh.contents import damaged, unread

# A family's name is followed by its number of nodes, and then by letters that do not concern us.
_SOLIDS = r"(?:C|DC|DCC|AC|EC|EMC|FC|F|Q|COH|GK)3D|SC|CSS"
_PLANES = r"CPS|CPEG?|CG?AX|(?:DC|DCC|AC|EMC|WARP|COH)2D|(?:DC|DCC|AC|COH)AX|GK(?:PS|PE|AX)"
SHELLS = r"(?:D?S|STRI|(?:M|R|SFM)3D)(?=\d)"
_LINES = r"(?:T|R|RB)[23]D|(?:DC|DCC|AC)1D|RAX|DCCAX(?=2)"
_FAMILIES = {
    _SOLIDS: {4: "tetra", 10: "tetra", 5: "pyramid", 13: "pyramid", 6: "wedge", 15: "wedge"}
    | dict.fromkeys([8, 20, 27], "hexahedron"),
    f"{_PLANES}|{SHELLS}": {3: "triangle", 6: "triangle", 4: "quad", 8: "quad", 9: "quad"},
    _LINES: {2: "line", 3: "line"},
}
# These end in their order; only the second has a node in the middle.
_BEAMS = re.compile(r"(?:(?:B|PIPE|ELBOW|FRAME)[23]|(?:D?S|MG?|SFMG?)AX)([123D])(?!\d)")
_WITHOUT_EXTENT = re.compile(r"MASS|ROTARYI|HEATCAP|SPRING|DASHPOT|CONN|JOINT|D?GAP|D?COUP|ITS|D$")


def read_elements(card: Card, kind: str) -> tuple[str, Indices]:
    """Return the shape of a card's elements, and a row of the label and the nodes of each.

    Springs, masses and the like give no rows.
    """
    if _WITHOUT_EXTENT.match(kind):
        return "vertex", np.empty((0, 2), np.int64)
    shape, count = _shape(card, kind)
    lines = card.numbers(int)
    if shape == "line" and (lines.counts > count).all():
        return shape, lines.table(count + 1)  # a beam may name one more node, which orients it
    # An element may run over several lines, but it ends with one.
    starts = np.arange(0, len(lines.values), count + 1)
    for start in starts[~np.isin(starts + count + 1, lines.starts + lines.counts)]:
        raise damaged(f"{card.place}, element {lines.values[start]} does not have {count} nodes")
    return shape, lines.values.reshape(-1, count + 1)


def _shape(card: Card, kind: str) -> tuple[str, int]:
    """Return the shape of a type of element, and its number of nodes."""
    if beam := _BEAMS.match(kind):
        return "line", 3 if beam[1] == "2" else 2
    for family, shapes in _FAMILIES.items():
        match = re.match(rf"(?:{family})(\d+)", kind.replace("STRI65", "STRI6"))
        if match and int(match[1]) in shapes:
            return shapes[int(match[1])], int(match[1])
    remedy = "Use plane, axisymmetric or solid elements, such as CPS4, DC2D3 or C3D8."
    raise unread(f"the type {kind[:20]} {card.place}", remedy)


def ends_first(lines: Indices, points: Floats) -> Indices:
    """Return lines of three nodes (m, 3) with the middle one last, as not all writers do."""
    opposite = np.linalg.norm(points[lines[:, [1, 2, 0]]] - points[lines[:, [2, 0, 1]]], axis=2)
    orders = np.array([[1, 2, 0], [0, 2, 1], [0, 1, 2]])
    return np.take_along_axis(lines, orders[opposite.argmax(axis=1)], axis=1)


def read_nodes(card: Card, system: Card | None) -> tuple[Indices, Floats]:
    """Return the labels and the points (n, 3) under *Node, given the *System in force."""
    table = card.numbers(float).table(4)
    if not (np.abs(table) < [2**53, 1e50, 1e50, 1e50]).all() or (table[:, 0] % 1).any():
        raise card.error("a node's number is not whole, or a coordinate is not finite. Correct it.")
    points, kind = table[:, 1:], card.parameters.get("SYSTEM", "R").upper()
    if kind in ("C", "S"):
        radius, angle, z = points[:, 0], np.radians(points[:, 1]), points[:, 2]
        if kind == "S":
            radius, z = radius * np.cos(np.radians(z)), radius * np.sin(np.radians(z))
        points = np.column_stack([radius * np.cos(angle), radius * np.sin(angle), z])
    elif kind not in ("R", "RC"):
        raise card.error(f"rpinn does not read `system={kind}`. Give x, y and z.")
    return table[:, 0].astype(np.int64), _from_local(points, system) if system else points


def _from_local(points: Floats, system: Card) -> Floats:
    """Apply *System: an origin, perhaps a point on its x axis, and then one in its x-y plane."""
    lines = system.numbers(float)
    rows = lines.table(9)
    origin = rows[:1, :3].sum(axis=0)
    if len(lines.values) <= 3:
        return points + origin
    along = rows[0, 3:6] - origin
    if len(lines.values) <= 6 and len(rows) == 1:
        x, z = _unit(along * [1, 1, 0], system), np.array([0.0, 0.0, 1.0])
    else:
        third = rows[1, :3] if len(rows) > 1 else rows[0, 6:]
        x, z = _unit(along, system), _unit(np.cross(along, third - origin), system)
    return points @ np.array([x, np.cross(z, x), z]) + origin


def placed(points: Floats, instance: Card) -> Floats:
    """Move points by the first data line of *Instance, and turn them as the second says."""
    rows = instance.numbers(float).table(7)
    if len(rows) > 2 or rows[:1, 3:].any() or not np.isfinite(rows).all():
        raise instance.error(
            "the placement is not a line with the translation, and then one with the rotation. "
            "Write `0, 0, 0` for no translation."
        )
    points = points + rows[:1, :3].sum(axis=0)
    if len(rows) < 2 or not rows[1, 6]:
        return points
    origin, axis = rows[1, :3], _unit(rows[1, 3:6] - rows[1, :3], instance)
    matrix = Rotation.from_rotvec(rows[1, 6] * axis, degrees=True).as_matrix()
    # A quarter turn must leave faces exactly on their planes.
    matrix[np.abs(matrix) < 1e-15] = 0
    return (points - origin) @ matrix.T + origin


def joined(points: Floats, sizes: list[int], reach: float) -> Floats:
    """Move the nodes that lie within `reach` of an earlier instance's onto those.

    `sizes` are the instances' numbers of nodes.
    """
    if np.count_nonzero(sizes) < 2:
        return points
    pairs = KDTree(points).query_pairs(reach, output_type="ndarray")
    instance, first = np.arange(len(sizes)).repeat(sizes), np.arange(len(points))
    earlier, later = pairs[instance[pairs[:, 0]] != instance[pairs[:, 1]]].T
    np.minimum.at(first, later, earlier)
    return points[first]


def _unit(vector: Floats, card: Card) -> Floats:
    if not 0 < (length := np.linalg.norm(vector)) < np.inf:
        raise card.error("the points do not define an axis. Correct them.")
    return vector / length
