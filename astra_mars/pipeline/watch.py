"""A call's callback, cancel signal and deadline."""

import copy
import math
import time
from collections.abc import Callable
from typing import Any

import numpy as np

from .. import checks
from ..core.result import Step
from ..errors import Cancelled, InputError

Callback = Callable[[Step, np.ndarray], object]


class Watch:
    """`progress` hears of each step, and is not given images as `callback` is."""

    def __init__(
        self,
        callback: Callback | None = None,
        cancel: Any = None,
        budget: float | None = None,
        progress: Callable[[Step], object] = lambda step: None,
    ) -> None:
        self._progress = progress
        self.callback, self._cancelled = callback, getattr(cancel, "is_set", cancel)
        for name, value in (("callback", callback), ("cancel", self._cancelled)):
            if value is not None and not callable(value):
                raise InputError(
                    f"{name}: expected a function or event, got {type(value).__name__}"
                )
        seconds = math.inf if budget is None else checks.number("budget", budget, 0)
        self._deadline = time.monotonic() + seconds

    @property
    def follows_steps(self) -> bool:
        """Whether the caller counts on an image after each iteration."""
        return self.callback is not None or self._deadline < math.inf

    def silent(self) -> "Watch":
        """For a run beside the user's: it has the same signal and deadline, and reports nothing."""
        other = copy.copy(self)
        other.callback, other._progress = None, lambda step: None
        return other

    def abandon(self) -> None:
        self._cancelled = lambda: True

    def poll(self) -> None:
        if self._cancelled is not None and self._cancelled():
            raise Cancelled("the reconstruction was cancelled")

    def late(self) -> bool:
        self.poll()
        return time.monotonic() >= self._deadline

    def told_to_stop(self, step: Step, image: Callable[[], np.ndarray]) -> bool:
        """Only True stops, so a callback may end in a call that returns a count or an array."""
        self._progress(step)
        answer = None if self.callback is None else self.callback(step, image())
        return answer is True or answer is np.True_
