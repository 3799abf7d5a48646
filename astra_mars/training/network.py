"""The refiner's network in PyTorch, and its training. Nothing else imports PyTorch."""

import contextlib
import itertools
import math
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import torch

from ..model.refiner import FEATURES, Refiner, features
from .pairs import Pair

_CHANNELS, _BLOCKS = 48, {2: 6, 3: 4}
_CROP, _BATCH = {2: (56, 56), 3: (16, 32, 32)}, {2: 6, 3: 3}
_FLOOR = 25.0  # an error that is as good as none, in the solver's units
_RATE, _MOMENTUM, _DECAY = 0.005, 0.93, 0.02  # of the steps, whose singular values are all about 1
_TAIL_PACE = 0.02  # the last kernel moves slowly, as the features are larger than the correction
_WARM_UP, _COOL_DOWN = 0.02, 0.7  # shares of the run, over which the rate rises and falls
_QUINTIC = 3.4445, -4.7750, 2.0315  # Jordan's; five rounds take any singular value to about 1


@contextlib.contextmanager
def thread_limit(threads: int) -> Iterator[None]:
    before = torch.get_num_threads()
    torch.set_num_threads(threads)
    try:
        yield
    finally:
        torch.set_num_threads(before)


def untrained(dimensions: int, random: np.random.Generator) -> Refiner:
    """Random kernels but for the last, so that it begins by correcting nothing."""
    taps, cell = (2,) * dimensions, 2**dimensions
    head = random.normal(0, (FEATURES * cell**2) ** -0.5, (*taps, FEATURES * cell, _CHANNELS))
    shape = _BLOCKS[dimensions], 2, *taps, _CHANNELS, _CHANNELS
    blocks = random.normal(0, (cell * _CHANNELS) ** -0.5, shape)
    blocks[:, 1] /= 2
    return Refiner(head, blocks, np.zeros((*taps, _CHANNELS, cell)))


class Trainer:
    """Muon (momentum whose steps are made orthogonal) on each scan's relative squared error."""

    def __init__(self, start: Refiner, random: np.random.Generator) -> None:
        kernels = start.head, *itertools.chain(*start.blocks), start.tail
        self.kernels = [torch.tensor(kernel, requires_grad=True) for kernel in kernels]
        self._momenta = [torch.zeros_like(kernel) for kernel in self.kernels]
        self._examples: list[np.ndarray] = []
        self._random, self._dimensions = random, start.dimensions

    def add(self, pair: Pair) -> float:
        """Take a pair to train on, and return its RMS error.

        The network is linear in a common factor, so dividing by that error weighs all scans alike.
        """
        wanted, least = pair.truth - pair.image, -pair.image  # the image stays positive
        error = math.sqrt(np.mean(wanted**2))
        given = features(pair.image, pair.residual, pair.certainty, pair.undersampling)
        example = np.concat([given, wanted[..., None], least[..., None]], axis=-1)
        self._examples.append(example / np.float32(math.hypot(error, _FLOOR)))
        return error

    def refiner(self, record: dict[str, Any]) -> Refiner:
        """The refiner so far."""
        head, *inner, tail = (kernel.detach().numpy().copy() for kernel in self.kernels)
        return Refiner(head, np.reshape(inner, (-1, 2, *inner[0].shape)), tail, record)

    def run(self, steps: int) -> Iterator[float]:
        """Each step yields its crops' error after the correction, over that before."""
        for step in range(1, steps + 1):
            batch = torch.from_numpy(
                np.stack([self._crop() for _ in range(_BATCH[self._dimensions])])
            )
            wanted, least = batch[..., FEATURES], batch[..., FEATURES + 1]
            correction = network(batch[..., :FEATURES], self.kernels)
            loss = (torch.maximum(correction, least) - wanted).square().mean()
            rate = _RATE * min(1, step / steps / _WARM_UP, (1 - (step - 1) / steps) / _COOL_DOWN)
            self._descend(torch.autograd.grad(loss, self.kernels), rate)
            yield math.sqrt(loss.item() / (wanted.square().mean().item() + 1e-30))

    def _crop(self) -> np.ndarray:
        """Flipped and transposed at random."""
        random, sides = self._random, _CROP[self._dimensions]
        example = self._examples[random.integers(len(self._examples))]
        corner = random.integers(np.subtract(example.shape[:-1], sides) + 1)
        crop = example[tuple(map(slice, corner, corner + sides))]
        crop = np.flip(crop, tuple(np.flatnonzero(random.random(len(sides)) < 0.5)))
        return crop.swapaxes(-2, -3) if random.random() < 0.5 else crop

    @torch.no_grad()
    def _descend(self, gradients: Sequence[torch.Tensor], rate: float) -> None:
        for kernel, momentum, gradient in zip(self.kernels, self._momenta, gradients, strict=True):
            momentum.lerp_(gradient, 1 - _MOMENTUM)
            ahead = gradient.lerp(momentum, _MOMENTUM).reshape(-1, kernel.shape[-1])
            pace = _TAIL_PACE if kernel is self.kernels[-1] else 1
            kernel -= rate * (pace * _orthogonal(ahead).reshape(kernel.shape) + _DECAY * kernel)


def network(given: torch.Tensor, kernels: Sequence[torch.Tensor]) -> torch.Tensor:
    """The twin of that in `model/refiner.py`, for a batch of features whose sides are even."""
    dimensions = given.ndim - 2
    corners = [
        (slice(None), *(slice(c, None, 2) for c in at)) for at in np.ndindex((2,) * dimensions)
    ]
    convolve = torch.conv2d if dimensions == 2 else torch.conv3d

    def convolved(cells: torch.Tensor, kernel: torch.Tensor, padding: int) -> torch.Tensor:
        return convolve(cells, kernel.permute(-1, -2, *range(dimensions)), padding=padding)

    padded = torch.nn.functional.pad(given, (0, 0) + (1, 1) * dimensions)
    cells = convolved(torch.cat([padded[at] for at in corners], -1).movedim(-1, 1), kernels[0], 0)
    for first, second in zip(kernels[1:-1:2], kernels[2:-1:2], strict=True):
        cells = cells + convolved(convolved(cells, first, 0).relu_(), second, 1)
    cells, pixels = convolved(cells, kernels[-1], 1), torch.empty(padded.shape[:-1])
    for at, channel in zip(corners, cells.unbind(1), strict=True):
        pixels[at] = channel
    return pixels[(slice(None), *[slice(1, -1)] * dimensions)]


def _orthogonal(matrix: torch.Tensor) -> torch.Tensor:
    """About U V', for a tall matrix U s V', by Newton-Schulz iterations."""
    (a, b, c), matrix = _QUINTIC, matrix / (matrix.norm() + 1e-20)
    for _ in range(5):
        gram = matrix.T @ matrix
        matrix = a * matrix + matrix @ (b * gram + c * gram @ gram)
    return matrix
