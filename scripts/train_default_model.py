#!/usr/bin/env python3
"""Train the default model for the way that it is used: for a low error after reconstruction.

Algorithm 1 sees only clean patches. This starts from its result and follows the gradient of the
reconstruction error, through the solver's last iterations, on crops of the training slices.

A crop is too small to scan, so it gets the *local* form of a scan: A'WA is a filter with the
spectrum of `docs/method.md`, and the noise is drawn to match. Needs `pip install jax optax`.
"""

import argparse
from itertools import accumulate
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import optax
from scipy import ndimage
from train_models import CREDIT, PRETRAINED, load_slices

import astra_mars as am
from astra_mars.model.recipe import Recipe
from astra_mars.pipeline import tuning

SIDE, BORDER, PATCH = 56, 5, 8  # of a crop, of the rim that is not scored, and of a patch
GRID = SIDE - PATCH + 1
SETTLING, FOLLOWED = (4, 24), 12  # iterations before the gradient is followed, and while it is
RATES = {"turn": 7e-4, "profile": 1.5e-2, "level": 6e-3, "ramp": 6e-3, "beta": 6e-3}
# Whole scans want a harder threshold than crops do. These factors were tuned on whole scans.
BETA_FACTOR, GAMMA_FACTOR, RAMP_FACTOR = 1.36, 0.85, 0.4

ROWS, COLUMNS = np.meshgrid(np.fft.fftfreq(SIDE), np.fft.rfftfreq(SIDE), indexing="ij")
FREQUENCY = np.maximum(np.hypot(ROWS, COLUMNS), 0.4 / SIDE)


def draw_crop(slices: list[np.ndarray], random: np.random.Generator) -> np.ndarray:
    """Tissue with structure is favoured over air and flat regions."""
    while True:
        image = slices[random.integers(len(slices))]
        row, column = random.integers(len(image) - SIDE, size=2)
        crop = image[row : row + SIDE, column : column + SIDE]
        if random.random() < (crop.mean() - 30) / 600 * min(1, crop.std() / 120):
            return crop


def draw_problem(slices: list[np.ndarray], random: np.random.Generator) -> tuple[np.ndarray, ...]:
    """A truth, the spectrum of A'WA, the noisy A'Wy, and the certainty k."""
    truth = np.rot90(draw_crop(slices, random), random.integers(4))[:: random.choice([1, -1])]
    truth = truth * random.uniform(0.9, 1.15)
    k = random.lognormal(0, 0.6) * (1 + 1.5 * np.mean(truth < 100))
    direction = 2 * np.arctan2(ROWS, COLUMNS) - random.uniform(0, 2 * np.pi)
    uneven = np.exp(random.uniform(0, 1.6) * np.cos(direction))
    blur = np.sinc(ROWS) * np.sinc(COLUMNS) * np.sinc(FREQUENCY * random.uniform(0.6, 1.3))
    hessian = (tuning.CERTAINTY * k * blur) ** 2 * uneven / uneven.mean() / (np.pi * FREQUENCY)
    noise = np.sqrt(tuning.WEIGHT * hessian) * np.fft.rfft2(random.normal(size=truth.shape))
    data = np.fft.irfft2(hessian * np.fft.rfft2(truth) + noise)
    return tuple(np.float32(value) for value in (truth, hessian, data, k))


def extract(image: jax.Array) -> jax.Array:
    across = jnp.stack([image[:, j : j + GRID] for j in range(PATCH)])
    return jnp.stack([across[:, i : i + GRID] for i in range(PATCH)]).reshape(PATCH**2, -1)


def overlap_add(columns: jax.Array) -> jax.Array:
    (image,) = jax.linear_transpose(extract, jnp.zeros((SIDE, SIDE)))(columns)
    return image


def convolve(spectrum: jax.Array, image: jax.Array) -> jax.Array:
    return jnp.fft.irfft2(spectrum * jnp.fft.rfft2(image))


def iterate(penalty, problem, state):
    """The fast solver, with the sweep of `mars_kernel.py` and an exact preconditioner."""
    (products, levels, ramps, beta), (_, hessian, data, k) = penalty, problem
    image, previous, explained, index = state
    layers, levels = len(products), levels[..., None] * k**-0.2
    x = jnp.maximum(image + index / (index + 3) * (image - previous), 0)
    residual, total, explained = extract(x), 0, [None, *explained]
    for i, product in enumerate(products):
        deeper = sum((layers - j) / (layers - i) * explained[j] for j in range(i + 1, layers))
        values = product @ (residual - deeper)
        size = jnp.clip((abs(values) - levels[i]) * (1 + 1 / ramps[i]), 0, abs(values))
        explained[i] = product.T @ (jnp.sign(values) * size)
        residual = residual - explained[i]
        total = total + residual
    gradient = convolve(hessian, x) - data + 2 * beta * k * overlap_add(total)
    curvature = 2 * layers * PATCH**2 * beta * k
    free = x > gradient / (hessian.max() + curvature)
    x = jnp.maximum(free * (x - convolve(1 / (hessian + curvature), free * gradient)), 0)
    return x, image, explained[1:], index + 1


def loss(penalty, problem, settling):
    truth, hessian, data, k = problem
    start = jnp.maximum(convolve(1 / (hessian + 3e7 * k * FREQUENCY**2), data), 0)
    state = start, start, [jnp.zeros((PATCH**2, GRID**2))] * (len(penalty[0]) - 1), jnp.float32(0)
    frozen = jax.lax.stop_gradient(penalty)
    state = jax.lax.fori_loop(0, settling, lambda _, s: iterate(frozen, problem, s), state)
    state = jax.lax.fori_loop(0, FOLLOWED, lambda _, s: iterate(penalty, problem, s), state)
    error = (state[0] - truth)[BORDER:-BORDER, BORDER:-BORDER]
    return jnp.sqrt(jnp.mean(error**2) + 100) * k**0.3  # so that every dose counts about alike


def starting_products(model: am.Model) -> np.ndarray:
    """Q_l = O_l ... O_1, each turned a little so that its first filter is exactly the mean."""
    mean, products = np.full(PATCH**2, 1 / PATCH), []
    for product in accumulate(model.transforms, lambda first, then: then @ first):
        rest = np.delete(product, abs(product @ mean).argmax(), 0)
        u, _, vt = np.linalg.svd(rest - np.outer(rest @ mean, mean), full_matrices=False)
        products.append(np.vstack([mean, u @ vt]))
    return np.array(products)


def train(start: am.Model, slices: list[np.ndarray], steps: int) -> am.Model:
    random, first, layers = np.random.default_rng(0), starting_products(start), start.layers
    slices = [ndimage.zoom(s, zoom).clip(0) for s in slices for zoom in (0.7, 0.85, 1, 1, 1.15)]
    # A filter with a large response must turn slowly, or it would leak into the quiet ones.
    spread = (first @ np.hstack([extract(draw_problem(slices, random)[0]) for _ in range(40)])).std(
        2
    )
    pace = np.minimum(1, np.sqrt(25 / np.maximum(spread[:, :, None], spread[:, None])))
    pace[1:] = np.minimum(1.5, 3 * pace[1:])
    pace[:, 0] = pace[:, :, 0] = 0

    def unpack(values):
        skew, eye = pace * (values["turn"] - values["turn"].mT), jnp.eye(PATCH**2)
        products = jnp.linalg.solve(eye + skew, (eye - skew) @ first)  # Cayley: always orthogonal
        profile = jnp.exp(values["profile"]).at[:, 0].set(0)  # the mean of a patch is free
        return products, profile, *(jnp.exp(values[name]) for name in ("level", "ramp", "beta"))

    def objective(values, problem, settling):
        products, profile, levels, ramps, beta = unpack(values)
        return loss((products, levels[:, None] * profile, ramps, beta), problem, settling)

    values = {
        "turn": jnp.zeros(first.shape),
        "profile": jnp.zeros(first.shape[:2]),
        "level": jnp.log(jnp.linspace(24, 14, layers)),
        "ramp": jnp.log(jnp.full(layers, 4, jnp.float32)),
        "beta": jnp.log(jnp.float32(2e4 / layers)),
    }
    adams = {
        name: optax.adam(optax.warmup_cosine_decay_schedule(0, rate, steps // 30, steps))
        for name, rate in RATES.items()
    }
    by_name = optax.multi_transform(adams, {name: name for name in values})
    optimiser = optax.chain(optax.clip_by_global_norm(100.0), by_name)

    @jax.jit
    def step(values, state, *task):
        value, gradient = jax.value_and_grad(objective)(values, *task)
        updates, state = optimiser.update(gradient, state)
        return optax.apply_updates(values, updates), state, value

    state, losses = optimiser.init(values), []
    for count in range(1, steps + 1):
        values, state, value = step(
            values, state, draw_problem(slices, random), random.integers(*SETTLING)
        )
        losses.append(float(value))
        if count % 100 == 0:
            print(f"step {count}: loss {np.mean(losses[-100:]):.3f}", flush=True)

    products, profile, levels, ramps, beta = (np.asarray(part, float) for part in unpack(values))
    transforms = np.array([products[0], *(products[1:] @ products[:-1].mT)])
    gamma = GAMMA_FACTOR * levels * np.sqrt(np.arange(layers, 0, -1))
    recipe = Recipe(BETA_FACTOR * beta, gamma, RAMP_FACTOR * ramps, profile)
    record = {
        "version": am.__version__,
        "trained_for": "reconstruction",
        "steps": steps,
        "note": CREDIT,
    }
    return am.Model(transforms, recipe.gamma, record, recipe)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, required=True, help="holds paper/training/*.npy")
    parser.add_argument("--start", default="mars3", help="a model with 8 x 8 patches")
    parser.add_argument("--steps", type=int, default=900)
    parser.add_argument("-o", "--output", type=Path, default=PRETRAINED / "mars3-tuned.npz")
    args = parser.parse_args()
    slices = [np.maximum(image + 1000.0, 0) for image in load_slices(args.data)]
    train(am.load_model(args.start), slices, args.steps).save(args.output)


if __name__ == "__main__":
    main()
