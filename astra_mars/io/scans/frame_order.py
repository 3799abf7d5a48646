"""Which angle is which frame's, where the two do not simply come in the same order."""

import logging
import warnings

import numpy as np

from ...errors import MarsWarning
from ..arrays import Lazy
from .angles import Span, wrapped
from .recording import Recording

log = logging.getLogger(__name__)

_TURN = 2 * np.pi


def pair(found: Recording, angles: np.ndarray | Span) -> tuple[Lazy, np.ndarray | Span]:
    """The frames in the order of their angles, and the angles that belong to frames."""
    data = found.data
    if not isinstance(angles, Span) and len(angles) not in data.shape:
        angles = _without_rests(angles, data.shape)
    if not found.labels or not (isinstance(angles, Span) or len(angles) == data.shape[0]):
        return data, angles
    named = found.values.get("angles")
    named = np.radians(named) if isinstance(named, np.ndarray) else None
    if isinstance(angles, Span):
        given = angles.even(data.shape[0])
        if named is not None and _same_arc(named, given):
            log.info("the angles are taken from the files' names")
            return data, wrapped(named)
    else:
        given = angles
        for label in (*map(np.radians, found.labels), *found.labels):
            if (order := _order(label, given)) is not None:
                if (np.diff(order) != 1).any():
                    log.info("the frames are paired with the angles by the files' names")
                return data.take(order), angles
    if named is not None and min(_wander(given - named), _wander(given + named)) > np.radians(2):
        warnings.warn(
            f"{data.name}: the files' names seem to hold angles, from {np.degrees(named.min()):g} "
            f"to {np.degrees(named.max()):g} degrees, that are not those given; leave out --angles "
            "to use the names'",
            MarsWarning,
            stacklevel=2,
        )
    return data, angles


def _without_rests(angles: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    """A stage's log also has lines for the flats and darks, during which it stands still."""
    steps = np.abs(np.diff(angles))
    moves = steps > 0.1 * np.median(steps[steps > 1e-3 * steps.max()])
    starts = np.flatnonzero(np.r_[True, moves])
    lengths = np.diff(starts, append=len(angles))
    # It rests at a view's angle, or at one of its own. The last line of a first rest is the view.
    places = np.r_[lengths[0] - 1, starts[1:]]
    cuts = [(a, b) for a in range(1 + (lengths[0] > 1)) for b in range(1 + (lengths[-1] > 1))]
    kept = [angles[places[a : len(places) - b]] for a, b in cuts]
    if not (fitting := [some for some in kept if len(some) in shape and len(some) > 7]):
        return angles
    best = min(fitting, key=lambda some: (len(some) != shape[0], np.ptp(np.diff(some))))
    log.info("skipped %d angles at which the stage stood still", len(angles) - len(best))
    return best


def _order(named: np.ndarray, given: np.ndarray) -> np.ndarray | None:
    """The frame for each given angle, if the names hold the same angles but for rounding."""
    for period in (np.inf, _TURN):
        ours, theirs = ((a - given.min() + 0.01) % period for a in (named, given))
        gaps = np.diff(np.sort(theirs))
        if np.abs(np.sort(ours) - np.sort(theirs)).max() <= 0.6 * np.median(gaps):
            order = np.empty(len(given), int)
            order[np.argsort(theirs, kind="stable")] = np.argsort(ours, kind="stable")
            return order
    return None


def _same_arc(named: np.ndarray, given: np.ndarray) -> bool:
    slack = 4 * abs(given[1] - given[0])
    return max(abs(named.min() - given.min()), abs(named.max() - given.max())) < slack


def _wander(differences: np.ndarray) -> float:
    """How far some angles are from being all the same."""
    return float(np.abs((differences - differences[0] + np.pi) % _TURN - np.pi).max())
