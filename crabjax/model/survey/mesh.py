"""The triangles that a spatial field lives on, and a grid of cells for the area surveyed."""

from dataclasses import dataclass

import numpy as np
from jaxtyping import Float, Int
from scipy.cluster.vq import kmeans2
from scipy.spatial import ConvexHull, Delaunay, KDTree

Points = Float[np.ndarray, "point 2"]  # km

_SLIVER = 1e-6  # of the squared spacing; vertices in a line along a ring make such triangles
_POINTS_AT_ONCE = 2000
MOST_CELLS = 100_000


@dataclass(frozen=True, eq=False)
class Mesh:
    vertices: Points
    triangles: Int[np.ndarray, "triangle 3"]

    @classmethod
    def around(cls, hauls: Points, cells: Points, knots: int, seed: int = 0) -> "Mesh":
        """Knots where the hauls are, in two rings that keep the field's inflated edge away."""
        centres, members = kmeans2(np.unique(hauls, axis=0), knots, minit="++", seed=seed)
        centres, every = centres[np.unique(members)], np.vstack([hauls, cells])
        spacing = nearest_distance(centres)
        rings = [_ring(every, out * spacing, apart * spacing) for out, apart in ((1, 1.5), (3, 3))]
        vertices = np.vstack([centres, *rings])
        whole = cls(vertices, Delaunay(vertices).simplices.astype(int))
        return cls(vertices, whole.triangles[whole.areas > _SLIVER * spacing**2])

    @property
    def edges(self) -> Float[np.ndarray, "triangle 3 2"]:
        """Each faces its vertex, and all three run the same way round."""
        corners = self.vertices[self.triangles]
        return np.roll(corners, -2, 1) - np.roll(corners, -1, 1)

    @property
    def areas(self) -> Float[np.ndarray, " triangle"]:
        return np.abs(np.linalg.det(self.edges[:, :2])) / 2

    def locate(self, points: Points) -> tuple[np.ndarray, np.ndarray]:
        """The vertices about each point and their weights, which are NaN outside the mesh."""
        corners = self.vertices[self.triangles] - (origin := self.vertices.mean(0))
        inverse = np.linalg.inv(np.concatenate([corners, np.ones((len(corners), 3, 1))], 2))
        places, weights = [], []
        for first in range(0, len(points), _POINTS_AT_ONCE):
            own = points[first : first + _POINTS_AT_ONCE] - origin
            every = np.tensordot(np.column_stack([own, np.ones(len(own))]), inverse, (1, 1))
            places.append(every.min(2).argmax(1))
            weights.append(every[np.arange(len(own)), places[-1]])
        found = np.concatenate(weights)
        found[found.min(1) < -1e-9] = np.nan
        return self.triangles[np.concatenate(places)], found

    def spacing(self, hauls: Points) -> float:
        """Between the vertices that the hauls lie among."""
        return nearest_distance(self.vertices[np.unique(self.locate(hauls)[0])])


def nearest_distance(points: Points) -> float:
    """The median, from each distinct point to its nearest neighbour."""
    points = np.unique(points, axis=0)
    return float(np.median(KDTree(points).query(points, [2])[0]))


def cells_near(hauls: Points, spacing: float) -> tuple[Points, np.ndarray, float]:
    """The square of side `spacing` about each haul, as smaller cells.

    Also gives each cell's nearest haul, and the area of a cell.
    """
    low, extent = hauls.min(0) - spacing, np.ptp(hauls, axis=0) + 2 * spacing
    side = max(spacing / 3, np.sqrt(extent.prod() / MOST_CELLS))
    axes = (
        start + side * np.arange(0.5, length / side)
        for start, length in zip(low, extent, strict=True)
    )
    cells = np.stack(np.meshgrid(*axes), -1).reshape(-1, 2)
    # Stations placed at random leave gaps, which a reach of half their spacing would leave out.
    tree = KDTree(hauls)
    near = tree.query(cells, p=np.inf)[0] <= max(spacing / 2, side)
    between = tree.query_ball_point(cells, 1.5 * spacing, return_length=True) >= 3
    inside = Delaunay(hauls, qhull_options="QJ").find_simplex(cells) >= 0
    cells = cells[near | (between & inside)]
    return cells, np.asarray(tree.query(cells)[1]), side**2


def _ring(points: Points, out: float, apart: float) -> Points:
    """Evenly round the points' convex hull, grown by `out`."""
    turn = np.linspace(0, 2 * np.pi, 32, endpoint=False)
    circle = out * np.column_stack([np.cos(turn), np.sin(turn)])
    corners = points[ConvexHull(points, qhull_options="QJ").vertices]
    grown = (corners[:, None] + circle).reshape(-1, 2)
    path = grown[np.append(order := ConvexHull(grown).vertices, order[0])]
    along = np.append(0, np.linalg.norm(np.diff(path, axis=0), axis=1).cumsum())
    stops = np.linspace(0, along[-1], max(round(along[-1] / apart), 8), endpoint=False)
    return np.column_stack([np.interp(stops, along, path[:, axis]) for axis in (0, 1)])
