"""What a report shows beside a slice: its readings, its FBP image, and its projection."""

import numpy as np

from .core import regions
from .core.options import Given
from .core.scan import Scan
from .pipeline.inputs import InMemory, Rows
from .pipeline.resources import Resources
from .pipeline.watch import Watch
from .reconstructor import reconstruct_part

_LEVEL = 5  # the most slices that a cone's row may cross, for one slice to stand for them


def beside(
    stack: Rows, index: int, image: np.ndarray, machine: Given
) -> tuple[Scan, np.ndarray, np.ndarray | None]:
    """There is no projection where each row crosses many slices, as on a helix or in a plate."""
    g, options = stack.geometry, machine | {"method": "fbp"}
    resources = Resources(g, options)
    if not g.is_cone:
        scan = stack[index]
        fbp = reconstruct_part(resources, options, InMemory(scan), range(1), None, Watch()).image
        return scan, fbp, resources.project(image)
    fbp = reconstruct_part(resources, options, stack, range(index, index + 1), None, Watch()).image
    _, level, depth = (g.matrices() @ [*g.centre, g.heights()[index], 1]).T
    row = max(min(round(float(np.median(level / depth))), g.rows - 2), 0)
    crossed = regions.slices_crossed(g, range(row, row + 1))
    if len(crossed) > _LEVEL or index not in crossed:
        return stack[row], fbp, None
    rows = range(row, min(row + 2, g.rows))
    near = regions.cropped(g, rows, regions.slices_crossed(g, rows))
    return stack[row], fbp, Resources(near, options).project(np.stack([image] * near.slices))[0]
