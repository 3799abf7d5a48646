"""Turns and mirrors of the image that carry rays onto other rays of the scan.

If such a move g carries ray r onto ray r', then (A x)[r'] is ray r's weights applied to a moved
copy of x. So the weights of a few views serve all of them, one SIMD lane a move.
"""

from dataclasses import dataclass

import numpy as np

from .rays import Rays

_TOLERANCE = 2e-3  # pixels; about ten times the error of ASTRA's float32 rays

# Moves are numbered by three bits: 1 mirrors x, 2 mirrors y, and 4 then swaps x and y.
_GROUPS = ((0,), (0, 1), (0, 2), (0, 3), (0, 1, 2, 3), (0, 3, 5, 6), tuple(range(8)))
_LANE_COST = {1: 1.0, 2: 1.05, 4: 1.1, 8: 1.3}  # of replaying a weight, by lanes


def moved(image: np.ndarray, move: int) -> np.ndarray:
    """The view of `image` whose value at point p is the image's at g(p)."""
    if move & 4:
        image = image[::-1, ::-1].T  # row 0 is on top, so x = y is the other diagonal
    return image[:: -1 if move & 2 else 1, :: -1 if move & 1 else 1]


def _move_points(points: np.ndarray, move: int) -> np.ndarray:
    points = points * [-1 if move & 1 else 1, -1 if move & 2 else 1]
    return points[..., ::-1] if move & 4 else points


@dataclass(frozen=True)
class Symmetry:
    """Which views to store, and what each of their rays yields.

    Attributes:
        moves: one for each lane.
        views: the stored views.
        targets: (views, channels, moves); an index into the flat sinogram, or -1 for none.
    """

    moves: tuple[int, ...]
    views: np.ndarray
    targets: np.ndarray

    @property
    def stored(self) -> np.ndarray:
        """(views, channels): the rays that yield anything."""
        return np.any(self.targets >= 0, axis=-1)


def find_symmetry(rays: Rays) -> Symmetry:
    """The group of moves that leaves the least work. A scan may be symmetric only in part."""
    geometry = rays.geometry
    square = geometry.size[0] == geometry.size[1] and geometry.aspect == 1
    matches = _match_views(rays, range(8 if square else 4))
    direction = rays.vectors[:, :2] - (rays.vectors[:, 2:4] if geometry.is_fan else 0)
    # Rays along image rows read memory in order, so those are the ones to store.
    order = np.argsort(np.abs(direction[:, 1]) / np.hypot(*direction.T), kind="stable")
    options = (
        _cover(moves, matches, order, geometry.channels)
        for moves in _GROUPS
        if max(moves) in matches
    )
    return min(options, key=lambda option: option.stored.sum() * _LANE_COST[len(option.moves)])


def _match_views(rays: Rays, moves: range) -> dict[int, list[list[tuple[int, int]]]]:
    """For each move and view, the views that it lands on, and -1 where the channels reverse."""
    from scipy.spatial import KDTree

    geometry = rays.geometry
    centre = np.array(geometry.centre) / geometry.pixel
    first, middle, step = rays.vectors[:, :2], rays.vectors[:, 2:4] - centre, rays.vectors[:, 4:]
    ends = middle[:, None] + step[:, None] * np.array([[-0.5], [0.5]]) * rays.cells
    if geometry.is_fan:
        source = first - centre
        points = np.concatenate([ends, source[:, None]], axis=1)
        direction = source - middle
    else:  # a parallel ray is known by its point nearest to the centre
        direction = first
        normal = first[:, ::-1] * [1, -1] / np.hypot(*first.T)[:, None]
        feet = np.sum(ends * normal[:, None], axis=-1, keepdims=True) * normal[:, None]
        points = np.concatenate([feet, np.zeros((len(feet), 1, 2))], axis=1)

    # A ray along a pixel edge goes to one side only, which no mirror respects.
    upright = np.abs(direction).min(1) < 1e-6 * np.hypot(*direction.T)
    reversible = abs(rays.binning - rays.binning[::-1, ::-1]).max() < 1e-5
    tree = KDTree(points.reshape(-1, 6))
    matches = {}
    for move in moves:
        found: list[list[tuple[int, int]]] = [[] for _ in points]
        for way, order in ((1, [0, 1, 2]), (-1, [1, 0, 2]))[: 1 + reversible]:
            query = _move_points(points, move)[:, order].reshape(-1, 6)
            for view, near in enumerate(tree.query_ball_point(query, _TOLERANCE, p=np.inf)):
                if move == 0 or not upright[view]:
                    found[view] += [(other, way) for other in near]
        matches[move] = found
    matches[0] = [[(view, 1)] for view in range(len(points))]
    return matches


def _cover(
    moves: tuple[int, ...],
    matches: dict[int, list[list[tuple[int, int]]]],
    order: np.ndarray,
    channels: int,
) -> Symmetry:
    """Take views in `order` until each ray is the target of exactly one stored ray and move."""
    done = np.zeros((len(order), channels), bool)
    channel = np.arange(channels, dtype=np.int32)
    views, targets = [], []
    for view in order:
        if done[view].all():
            continue
        # A view that is its own mirror image needs only half of its rays.
        halved = any((view, -1) in matches[move][view] for move in moves)
        wanted = ~done[view] & (channel <= channel[::-1] if halved else True)
        target = np.full((channels, len(moves)), -1, np.int32)
        for lane, move in enumerate(moves):
            for other, way in matches[move][view]:
                lands = channel[::way]
                fresh = wanted & (target[:, lane] < 0) & ~done[other, lands]
                target[fresh, lane] = other * channels + lands[fresh]
                done[other, lands[fresh]] = True
        views.append(view)
        targets.append(target)
    assert done.all()
    return Symmetry(moves, np.array(views), np.stack(targets))
