"""Several slices in the SIMD lanes of one replay operator.

Each slice's job runs in a thread of its own and calls the operator as usual. The calls wait for
one another and go through in one pass. Only one job runs at a time, so the thread limit holds.
"""

import contextvars
import threading
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from ...errors import Cancelled
from ..protocol import Operator
from .replay import ReplayOperator


class SharedLanes:
    def __init__(self, operator: ReplayOperator) -> None:
        self._operator, self.size, self.shape = operator, operator.size, operator.shape
        self._turn = threading.Condition()
        self._waiting: dict[int, tuple[Any, np.ndarray]] = {}
        self._answers: dict[int, Any] = {}
        self._running, self._abandoned = 0, False

    def run(self, jobs: Sequence[Callable[[Operator], Any]]) -> list[Any]:
        """Each job's result. A job must catch its own errors."""
        results: list[Any] = [None] * len(jobs)

        def work(index: int) -> None:
            with self._turn:
                try:
                    results[index] = jobs[index](self)
                finally:
                    self._running -= 1
                    self._turn.notify_all()

        self._running = len(jobs)
        threads = [  # the context holds the caller's share of the threads
            threading.Thread(target=contextvars.copy_context().run, args=(work, index))
            for index in range(len(jobs))
        ]
        try:
            for thread in threads:
                thread.start()
            for thread in threads:
                thread.join()
        finally:
            self._abandoned = True  # after Ctrl-C, the jobs end at their next call
        return results

    def forward(self, image: np.ndarray) -> np.ndarray:
        return self._ask(self._operator.forward_many, image)

    def adjoint(self, sinogram: np.ndarray) -> np.ndarray:
        return self._ask(self._operator.adjoint_many, sinogram)

    def subsets(self, count: int) -> Sequence[tuple[np.ndarray, Operator]]:
        return self._operator.subsets(count)

    def _ask(self, method: Any, array: np.ndarray) -> np.ndarray:
        me = threading.get_ident()
        self._waiting[me] = method, array
        try:
            while me not in self._answers:
                if self._abandoned:
                    raise Cancelled("the reconstruction was interrupted")
                if len(self._waiting) < self._running:
                    self._turn.wait(1)
                else:
                    self._answer()
        finally:
            self._waiting.pop(me, None)
        return self._answers.pop(me)

    def _answer(self) -> None:
        """Serve the commoner kind of call; jobs that are out of step then fall into step."""
        methods = [method for method, _ in self._waiting.values()]
        chosen = max(methods, key=methods.count)
        jobs = [job for job, (method, _) in self._waiting.items() if method == chosen]
        answers = chosen([self._waiting[job][1] for job in jobs])
        for job, answer in zip(jobs, answers, strict=True):
            self._answers[job] = answer
            del self._waiting[job]
        self._turn.notify_all()
