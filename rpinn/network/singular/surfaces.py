"""The inputs that belong to planes and quadrics: poles within holes, and layers that diffuse."""

from dataclasses import replace

import numpy as np

from rpinn.base.arrays import Floats
from rpinn.network.features import Front, Level, Pole
from rpinn.network.linearisation import Linearisation
from rpinn.network.singular.local import Site, mismatch
from rpinn.network.singular.walls import FREE, Walls, changes
from rpinn.network.taylor import coordinates

MOST_FOR_HOLES, MOST_FRONTS = 30, 24  # inputs and fronts, in one material
_MOST_SURFACES = 100  # that are examined for fronts
_SMALL = 2.5  # how many of its radii the material must reach from a hole
_BESIDE = 2.0  # radii; a material that comes no nearer does not border on the hole
_ROUND = 1e-3  # the least curvature that counts, over the greatest


def holes(walls: Walls) -> list[list[Pole]]:
    """Return each material's poles. Where they are many, each gets fewer inputs."""
    problem, d = walls.linear.problem, len(walls.extent)
    poles: list[list[Pole]] = [[] for _ in range(problem.domain.material_count)]
    if d < 2 or not len(walls.terms) or max(walls.linear.orders()) < 2:
        return poles
    shapes = [_ellipsoid(level) for _, level, _, _ in walls.surfaces]
    shapes += [_ball(walls.corners[facets], walls.normals[facets]) for facets in walls.bodies()]
    periodic = [axis for axis in problem.domain.periodic if axis < d]
    candidates = [pole for pole in shapes if pole and not np.array(pole.axes)[:, periodic].any()]
    for m, near in enumerate(poles):
        cells = problem.domain.pieces[m].corners
        points = np.concatenate([cells.reshape(-1, d), cells.mean(axis=1)])
        for pole in candidates:
            radii, centre = pole.distance(points), np.array([pole.origin])
            is_new = all(other.distance(centre) * other.reach / 2 > 1 for other in near)
            borders = 0.7 < radii.min() < _BESIDE and radii.max() > _SMALL
            if is_new and borders and walls.material_at(centre)[0] != m:
                near.append(replace(pole, reach=float(radii.max())))
        near.sort(key=lambda pole: -pole.reach)
        for directions in range(2 if len(problem.unknowns) > 1 or problem.order > 2 else 1, -1, -1):
            near[:] = [replace(pole, directions=directions) for pole in near[:MOST_FOR_HOLES]]
            if sum(pole.width for pole in near) <= MOST_FOR_HOLES:
                break
    return poles


def _ball(corners: Floats, normals: Floats) -> Pole | None:
    """Return the pole of the largest ball about the middle of these facets that none cuts."""
    centre = (corners.min(axis=(0, 1)) + corners.max(axis=(0, 1))) / 2
    radius = np.abs(np.sum((corners[:, 0] - centre) * normals, axis=1)).min()
    if radius < 1e-9 * np.ptp(corners - centre):
        return None
    return Pole(centre.tolist(), (np.eye(len(centre)) / radius).tolist(), 2.0, 0)


def _ellipsoid(level: Level) -> Pole | None:
    """Return the pole of an ellipse, ellipsoid or cylinder. Its `distance` is 1 on the surface."""
    if not level.curvature:
        return None
    values, vectors = np.linalg.eigh(level.curvature)
    kept = np.abs(values) > _ROUND * np.abs(values).max()
    values, vectors = values[kept], vectors[:, kept]
    shift = -vectors @ (vectors.T @ level.slope / values) / 2
    squares = -values / (level.constant + shift @ level.slope / 2)
    if len(values) < 2 or not (squares > 0).all():
        return None
    return Pole((level.origin + shift).tolist(), (vectors * np.sqrt(squares)).T.tolist(), 2.0, 0)


def fronts(walls: Walls) -> list[list[Front]]:
    """Return each material's layers that diffuse from where the start disagrees or has a step."""
    problem, domain = walls.linear.problem, walls.linear.problem.domain
    layers: list[list[Front]] = [[] for _ in range(domain.material_count)]
    if problem.origin_in_time != domain.lower[-1]:
        return layers
    starts = [n for n, term in enumerate(problem.terms) if term.region and term.region.is_instant]
    surfaces = [surface for surface in walls.surfaces if surface[0] != FREE]
    for term in starts if len(walls.extent) == 1 else ():
        for x in changes(problem, problem.terms[term])[0][:, None]:
            surfaces.append((term, Level(0.0, x.tolist(), [1.0]), x, np.ones(1)))
    pool = domain.points(np.random.default_rng(0).random((4096, domain.dimension)))
    begin, span = float(domain.lower[-1]), float(domain.extent[-1])
    shortest = walls.extent.min(initial=np.inf)
    for term, level, point, normal in surfaces[:_MOST_SURFACES]:
        sides = problem.terms[term].sides or domain.material_of(point[None]).tolist()
        at = np.append(point, begin)
        spreads = [_spread(walls.linear, at, normal, material) for material in sides]
        if not min(spreads) > 0:
            continue
        length = min(*spreads, shortest)
        lengths = np.append(0 * point + length, span * (length / max(spreads)) ** 2)
        sites = _sites(term, starts, normal, len(sides))
        if (order := mismatch(walls, at, lengths, sites, sides, diffuses=True)) is None:
            continue
        for sign, m, spread in zip((-1, 1), sides, spreads, strict=False):
            scaled = (np.multiply(sign / spread, part).tolist() for part in vars(level).values())
            constant, _, slope, curvature = scaled
            reach = min(float(shortest / spread), 1) / 2
            front = Front(constant, level.origin, slope, curvature, begin, span, reach, order)
            depths = front.level(coordinates(pool[domain.material_of(pool) == m])).value
            # A wall that goes on through the material would put a layer where there is none.
            if term in starts or depths.min(initial=0) > -1e-2:
                layers[m].append(front)
    return [sorted(each, key=lambda front: front.order)[:MOST_FRONTS] for each in layers]


def _spread(linear: Linearisation, point: Floats, normal: Floats, material: int) -> float:
    """Return 2 sqrt(diffusivity x span of time) along the normal, or 0 if no equation diffuses."""
    slopes, d = linear.at(0, point[None], None, material)[1][0], len(normal)
    is_higher = [axes.count(d) > 1 or len(axes) > 2 for _, axes in linear.jets(0).values()]
    slopes = slopes[~slopes[:, is_higher].any(axis=1)]
    mass = linear.tensor(0, slopes, 1)[..., d]
    conduction = linear.tensor(0, slopes, 2)[..., :d, :d] @ normal @ normal
    diffusivities = -conduction[mass != 0] / mass[mass != 0]
    diffusivity = next((k for k in diffusivities if 0 < k < np.inf), 0.0)
    return float(2 * np.sqrt(diffusivity * linear.problem.domain.extent[-1]))


def _sites(term: int, starts: list[int], normal: Floats, sides: int) -> list[Site]:
    """Return the sites behind a surface, and in front of it if it lies within the domain."""
    time = np.eye(len(normal) + 1)[-1]
    across, is_step = np.append(normal, 0), term in starts
    along = np.linalg.svd([across, time])[2][2:]
    sites = [] if is_step else [Site(term, np.vstack([along, time]), (0, 1)[:sides], normal)]
    for side, sign in zip((0, 0) if is_step else range(sides), (-1, 1), strict=False):
        sites += [Site(0, np.vstack([along, sign * across, time]), (side,))]
        sites += [Site(start, np.vstack([along, sign * across]), (side,)) for start in starts]
    return sites
