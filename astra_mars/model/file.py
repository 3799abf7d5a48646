"""A learned model and its file."""

import json
import math
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from .. import checks
from ..core.scan import WATER
from ..errors import InputError
from ..runtime.files import PathLike, atomic, read_npz
from .layers import update_codes
from .patches import coverage, extract, overlap_add, patch_grid
from .recipe import Recipe
from .shipped import load

FORMAT_VERSION = 2
MAX_LAYERS = 32
MAX_PATCH = 16  # a side; a box holds no more pixels than the largest square
PRETRAINED = (
    *("st", "mars2", "mars3", "mars5", "mars7"),  # from the paper's Algorithm 1
    *("mars3-tuned", "mars-2d", "mars-2d-v2", "mars-2d-v3", "mars-3d", "mars-3d-v2"),
)
_RECIPE_KEYS = "beta", "gamma", "ramp", "profile"
_TUNED_KEYS = "tail", "edges", "stride"


@dataclass(frozen=True, eq=False)
class Model:
    """Multi-layer residual sparsifying transforms.

    Attributes:
        transforms: (layers, pixels, pixels), each orthogonal, with a filter in each row.
        thresholds: one a layer (the paper's eta), in thousandths of water's attenuation.
        record: how the model was made.
        recipe: the penalty that the transforms were trained for, if there is one.
        box: the sides of a patch: (rows, columns) or (slices, rows, columns). By default a square.
    """

    transforms: np.ndarray = field(repr=False)
    thresholds: np.ndarray
    record: dict[str, Any] = field(default_factory=dict, repr=False)
    recipe: Recipe | None = field(default=None, repr=False)
    box: tuple[int, ...] = field(default=(), repr=False)

    def __post_init__(self) -> None:
        transforms = checks.array("transforms", self.transforms)
        shape = transforms.shape
        if len(shape) != 3:
            raise InputError(f"transforms: expected shape (layers, patch^2, patch^2), got {shape}")
        box = checked_box(self.box if np.size(self.box) else math.isqrt(shape[1]))
        if not shape[1] == shape[2] == math.prod(box):
            side = math.prod(box) if np.size(self.box) else "patch^2"
            raise InputError(f"transforms: expected shape (layers, {side}, {side}), got {shape}")
        checks.integer("layers", shape[0], 1, MAX_LAYERS)
        with np.errstate(over="ignore", invalid="ignore"):
            error = np.abs(transforms @ transforms.mT - np.eye(shape[1])).max()
        if not error < 1e-3:
            raise InputError(f"transforms: expected orthogonal matrices, got an error of {error:g}")
        thresholds = checks.per_layer("thresholds", self.thresholds, shape[0])
        for name in ("profile", "tail") if self.recipe else ():
            if (got := getattr(self.recipe, name).shape) not in (shape[:2], (shape[0], 1)):
                raise InputError(f"{name}: expected shape {shape[:2]}, got {got}")
        if self.recipe:  # or some pixels would lie in no patch
            checks.integer("stride", self.recipe.stride, 1, box[-2])
        checked = checks.array("thresholds", thresholds, float)
        checks.assign(self, transforms=transforms, thresholds=checked, box=box)

    def __str__(self) -> str:
        """With no comma: ASTRA passes plugin options as text, and aborts on one."""
        return f"<Model of {self.layers} layers>"

    @property
    def layers(self) -> int:
        return len(self.transforms)

    @property
    def dimensions(self) -> int:
        return len(self.box)

    @property
    def patch(self) -> Any:
        """As `learn` takes it: the side of a square patch, or else the box."""
        return self.box[0] if self.box == (self.box[0],) * 2 else self.box

    def residual_images(self, image: np.ndarray, water: float = WATER) -> np.ndarray:
        """Each layer's input as an image: the mean of R_l over the patches at each pixel.

        The first is `image` itself. Deeper ones are in the coefficients of the layer before, laid
        out as patches, as the paper shows them. `image` and the result are attenuation.
        """
        image = checks.array("image", image)
        if image.ndim != self.dimensions or min(grid := patch_grid(image.shape, self.box)) < 1:
            raise InputError(
                f"image: expected {self.dimensions}D and a patch wide or more, got {image.shape}"
            )
        unit = checks.number("water", water, positive=True) / 1000
        residual, images = extract(image, self.box), []
        for layer, transform in enumerate(self.transforms):
            images.append(overlap_add(residual, image.shape, self.box))
            threshold = float(self.thresholds[layer]) * unit
            _, residual = update_codes(transform, residual, 0, threshold, self.layers - layer)
        return images / coverage(np.ones(grid, "f4"), self.box)

    def save(self, path: PathLike) -> None:
        """Write the model file, whole or not at all."""
        arrays: dict[str, Any] = {
            "format_version": 1,  # wherever it will do, so that older releases can read the file
            "transforms": self.transforms,
            "thresholds": self.thresholds,
            "record": json.dumps(self.record, default=str),
        }
        if self.recipe:
            keys = _RECIPE_KEYS + (() if self.recipe.edges is None else _TUNED_KEYS)
            arrays |= {key: getattr(self.recipe, key) for key in keys}
        if self.patch == self.box:
            arrays |= {"format_version": 2, "box": self.box}
        try:
            with atomic(path) as draft, open(draft, "wb") as file:
                np.savez(file, **arrays)
        except (FileNotFoundError, NotADirectoryError, PermissionError, IsADirectoryError) as error:
            raise InputError(f"{path}: cannot be written: {error.strerror}") from None


def checked_box(patch: Any) -> tuple[int, ...]:
    """The sides of a patch, from the side of a square or from two or three sides."""
    given = checks.array("patch", patch, float)
    if given.size == 1:
        return (checks.integer("patch", given, 2, MAX_PATCH),) * 2
    if given.shape not in ((2,), (3,)):
        raise InputError(f"patch: expected one side, or two or three, got {given.size}")
    box = tuple(checks.integer("patch", side, 1, MAX_PATCH) for side in given)
    if not 2 <= math.prod(box) <= MAX_PATCH**2:
        raise InputError(f"patch: expected from 2 to {MAX_PATCH**2} pixels in all, got {box}")
    return box


def load_model(source: "PathLike | Model") -> Model:
    """A pretrained model by name, or one from a file."""
    return source if isinstance(source, Model) else load("model", source, PRETRAINED, _read)


def _read(path: PathLike) -> Model:
    arrays = read_npz(path, limit=2**25)
    if not {"format_version", "transforms", "thresholds", "record"} <= arrays.keys():
        raise InputError(
            f"{path}: expected a model file, with format_version, transforms, thresholds and "
            f"record; got {', '.join(arrays) or 'no arrays'}"
        )
    try:
        if (version := checks.integer("format_version", arrays["format_version"])) > FORMAT_VERSION:
            raise InputError(
                f"expected model format {FORMAT_VERSION} or older, got {version}; "
                "upgrade astra-mars"
            )
        record = dict(json.loads(str(arrays["record"])))
        keys = _RECIPE_KEYS + (_TUNED_KEYS if "edges" in arrays else ())
        parts = {key: arrays.get(key) for key in keys}
        recipe = Recipe(**parts) if "beta" in arrays else None  # type: ignore[arg-type]
        if version > 1 and "box" not in arrays:
            raise InputError("expected box in a model of format 2, got none; it is damaged")
        box = checked_box(arrays["box"]) if version > 1 else ()
        return Model(arrays["transforms"], arrays["thresholds"], record, recipe, box)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    except (ValueError, TypeError):
        raise InputError(
            f"{path}: expected JSON in record, got other text; it is damaged"
        ) from None
