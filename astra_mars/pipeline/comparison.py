"""What a report shows beside a slice: its readings, its FBP image, and its projection."""

import numpy as np

from ..core import cone
from ..core.options import Given
from ..core.scan import Scan
from .reconstructor import reconstruct_part
from .stacks import InMemory, Slices
from .toolkit import Toolkit
from .watch import Watch

_LEVEL = 5  # the most slices that a cone's row may cross, for one slice to stand for them


def beside(
    stack: Slices, index: int, image: np.ndarray, machine: Given
) -> tuple[Scan, np.ndarray, np.ndarray | None]:
    """There is no projection far from the source's plane, where each row crosses many slices."""
    g, options = stack.geometry, machine | {"method": "fbp"}
    tools = Toolkit(g, options)
    if not g.is_cone:
        scan = stack[index]
        fbp = reconstruct_part(tools, options, InMemory(scan), range(1), None, Watch()).image
        return scan, fbp, tools.project(image)
    fbp = reconstruct_part(tools, options, stack, range(index, index + 1), None, Watch()).image
    row = round(float(cone.in_cells(g, 0, cone.heights(g)[index] * g.magnification)[0]))
    row = min(max(row, 0), g.rows - 2)
    crossed = cone.slices_crossed(g, range(row, row + 1))
    if len(crossed) > _LEVEL or index not in crossed:
        return stack[row], fbp, None
    rows = range(row, row + 2)
    near = cone.cropped(g, rows, cone.slices_crossed(g, rows))
    return stack[row], fbp, Toolkit(near, options).project(np.stack([image] * near.slices))[0]
