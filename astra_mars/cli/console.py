"""Notes, warnings and progress on standard error, and results on standard output."""

import contextlib
import logging
import signal
import sys
import threading
import warnings
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path
from typing import Any

from tqdm import tqdm

from ..core.result import Step
from ..errors import MarsWarning
from ..runtime.files import atomic

log = logging.getLogger("astra_mars")

# tqdm's own lock is a semaphore between processes, which a killed run would leave behind.
tqdm.set_lock(threading.RLock())


def say(message: str) -> None:
    """One line on standard error, clear of any progress bar."""
    tqdm.write(f"astra-mars: {_line(message)}", file=sys.stderr)


def table(rows: Mapping[str, Any]) -> None:
    """Names and values on standard output."""
    width = max(map(len, rows), default=0)
    for name, value in rows.items():
        line = f"{_line(name):{width}}  {_line(str(value))}"
        encoding = sys.stdout.encoding or "utf-8"
        print(line.encode(encoding, "backslashreplace").decode(encoding))


def save_figure(figure: Any, path: Path) -> None:
    with atomic(path) as draft:
        figure.savefig(draft)
    log.info("wrote %s", path)


def _line(text: str) -> str:
    """Text from a file must not move the cursor or recolour the terminal."""
    return "".join(c if c.isprintable() else ascii(c)[1:-1] for c in " ".join(text.splitlines()))


class _Lines(logging.Handler):
    """Says each thing once, since every slice of a volume may raise it."""

    def __init__(self) -> None:
        super().__init__()
        self._said: set[str] = set()

    def emit(self, record: logging.LogRecord) -> None:
        message = ("warning: " if record.levelno >= logging.WARNING else "") + record.getMessage()
        if message not in self._said:
            self._said.add(message)
            say(message)


@contextlib.contextmanager
def session(quiet: bool) -> Iterator[None]:
    """Show the library's notes and warnings, and no other library's. SIGTERM acts as Ctrl-C."""
    with contextlib.ExitStack() as undo:
        for logger, handler in ((log, _Lines()), (logging.getLogger(), logging.NullHandler())):
            logger.addHandler(handler)
            undo.callback(logger.removeHandler, handler)
        undo.callback(log.setLevel, log.level)
        log.setLevel(logging.WARNING if quiet else logging.INFO)

        undo.enter_context(warnings.catch_warnings())
        warnings.simplefilter("default" if sys.flags.dev_mode else "ignore")
        warnings.simplefilter("always", MarsWarning)
        warnings.showwarning = lambda message, *_, **__: log.warning("%s", message)

        if threading.current_thread() is threading.main_thread():
            before = signal.signal(signal.SIGTERM, signal.default_int_handler)
            undo.callback(signal.signal, signal.SIGTERM, before)
        yield


@contextlib.contextmanager
def progress(label: str, unit: str = "it") -> Iterator[Callable[..., None]]:
    """Give a function of (done, total), or of a `note` on the work in hand.

    Its first call opens a bar, so bad input shows none.
    """
    bar = None

    def show(done: int = 0, total: int | None = None, note: str = "") -> None:
        nonlocal bar
        if bar is None:
            bar = tqdm(
                desc=label,
                total=total,
                initial=done,
                unit=unit,
                file=sys.stderr,
                disable=not log.isEnabledFor(logging.INFO),
                mininterval=0.1 if sys.stderr.isatty() else 10,  # a log file wants few lines
                miniters=0,
                smoothing=0,
                dynamic_ncols=True,
            )
        elif note or done > bar.n:
            bar.set_postfix_str(note, refresh=False)
            bar.update(max(done - bar.n, 0))

    try:
        yield show
    finally:
        if bar is not None:
            bar.close()


@contextlib.contextmanager
def iterations(label: str, total: int | None = None) -> Iterator[Callable[[Step, Any], None]]:
    """Give a solver's callback that shows its progress."""
    with progress(label) as show:
        yield lambda step, _: show(step.iteration, total)
