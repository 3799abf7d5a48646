"""Turns and mirrors of the image that carry rays onto other rays of the scan.

If such a move g carries ray r onto ray r', then (A x)[r'] is ray r's weights applied to a moved
copy of x. So the weights of a few views serve all of them, one SIMD lane a move.
"""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ...runtime.jit import no_fork
from ..rays import Rays

_TOLERANCE = 2e-3  # pixels; about ten times the error of ASTRA's float32 rays

# Moves are numbered by three bits: 1 mirrors x, 2 mirrors y, and 4 then swaps x and y.
_GROUPS = ((0,), (0, 1), (0, 2), (0, 3), (0, 1, 2, 3), (0, 3, 5, 6), tuple(range(8)))
_LANE_COST = {1: 1.0, 2: 1.05, 4: 1.1, 8: 1.3}  # of replaying a weight, by lanes


def moved(image: np.ndarray, move: int) -> np.ndarray:
    """The view of `image` whose value at point p is the image's at g(p)."""
    if move & 4:
        image = image[::-1, ::-1].T  # row 0 is on top, so x = y is the other diagonal
    return image[:: -1 if move & 2 else 1, :: -1 if move & 1 else 1]


def moved_back(images: np.ndarray, moves: Sequence[int]) -> np.ndarray:
    """The adjoint of `moved`, summed over the moves. Swapping x and y is slow, so is done once."""
    total, swapped = np.zeros((2, *images.shape[1:]), images.dtype)
    for image, move in zip(images, moves, strict=True):
        moved(swapped if move & 4 else total, move & 3)[...] += image
    if max(moves) & 4:
        total += moved(swapped, 4)
    return total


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
    square = geometry.size[0] == geometry.size[1]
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
    with no_fork:
        from scipy.spatial import KDTree

    geometry = rays.geometry
    centre = rays.centre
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
    x, y = np.abs(direction).T / np.hypot(*direction.T)
    alone = np.minimum(x, y) < 1e-6
    if rays.plain:  # that kernel switches between two approximations at the diagonals
        x, y = np.abs(first).T / np.hypot(*first.T)
        alone |= np.abs(x - y) < 1e-5
    reversible = abs(rays.binning - rays.binning[::-1, ::-1]).max() < 1e-5
    tree = KDTree(points.reshape(-1, 6))
    matches = {0: [[(view, 1)] for view in range(len(points))]}
    for move in moves[1:]:
        found: list[list[tuple[int, int]]] = [[] for _ in points]
        for way, order in ((1, [0, 1, 2]), (-1, [1, 0, 2]))[: 1 + reversible]:
            query = _move_points(points, move)[:, order].reshape(-1, 6)
            for view, near in enumerate(tree.query_ball_point(query, _TOLERANCE, p=np.inf)):
                if not alone[view]:
                    found[view] += [(other, way) for other in near]
        matches[move] = found
    return matches


def _cover(
    moves: tuple[int, ...],
    matches: dict[int, list[list[tuple[int, int]]]],
    order: np.ndarray,
    channels: int,
) -> Symmetry:
    """Take views in `order` until each ray is the target of exactly one stored ray and move.

    A view is served whole by one stored view, so that subsets of the stored views are disjoint.
    """
    done = np.zeros(len(order), bool)
    channel = np.arange(channels, dtype=np.int32)
    half = {1: channel <= channel[::-1], -1: channel < channel[::-1]}  # the middle one only once
    views, targets = [], []
    for view in order:
        if done[view]:
            continue
        offers = defaultdict(list)  # the first is the view itself, in the lane that does not move
        for lane, move in enumerate(moves):
            for other, way in matches[move][view]:
                offers[other].append((lane, way))
        # A view that is its own mirror image stores half its rays; each view then takes two lanes.
        halved = any(way == -1 for _, way in offers[view])
        target = np.full((channels, len(moves)), -1, np.int32)
        free = set(range(len(moves)))
        for other, offer in offers.items():
            usable = [(lane, way) for lane, way in offer if lane in free]
            lanes = {way: lane for lane, way in (usable[::-1] if halved else usable[:1])}
            if done[other] or len(set(lanes.values())) < 1 + halved:
                continue
            for way, lane in lanes.items():
                own = half[way] if halved else slice(None)
                target[own, lane] = other * channels + channel[::way][own]
                free.remove(lane)
            done[other] = True
        views.append(view)
        targets.append(target)
    return Symmetry(moves, np.array(views), np.stack(targets))
