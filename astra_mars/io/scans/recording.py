"""What a reader finds in a file, before any flag is applied."""

from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from ..arrays import Lazy


@dataclass(eq=False)
class Recording:
    """The readings, still unread, and all that the file says about them.

    Attributes:
        values: under the names of `load_scan`'s options.
        angle_unit, layout: what the format prescribes. Evidence can overrule either.
        calibrated: the readings come from our own format, and so have no drift to take off.
    """

    format: str
    data: Lazy
    values: dict[str, Any] = field(default_factory=dict)
    files: list[Path] = field(default_factory=list)
    angle_unit: str | None = None
    layout: str | None = None
    calibrated: bool = False
