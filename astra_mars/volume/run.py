"""From a stack to a file: settle what the slices share, solve those not yet done, and publish."""

import contextlib
import logging
import os
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any

from .. import checks, stacks
from ..astra_dicts import flatten
from ..errors import Cancelled, InputError, MarsError
from ..io.images.dicom_out import put_in_place
from ..io.images.labelled import Labelled, Window
from ..io.images.save import check_display, check_image_output, write
from ..io.outputs import check_output
from ..io.scans import Stack, open_scan
from ..model import PRETRAINED, load_model
from ..runtime.files import PathLike
from ..scan import Scan
from ..settings import Settings
from . import plan
from .checkpoint import Checkpoint, claim, clear
from .cluster import Cluster, connect
from .local import Local, Task

log = logging.getLogger(__name__)


class BadSlices(MarsError):
    """Some slices failed, and the others were kept.

    Attributes:
        failures: the error of each, by its number in the stack.
        path: the volume with NaN in their place.
    """

    failures: dict[int, Exception]
    path: Path


def reconstruct_volume(
    scan: PathLike | Scan | Stack | tuple[Any, Any, Any],
    output: PathLike,
    *,
    slices: int | slice | range | None = None,
    client: Any = None,
    init: Sequence[Any] | None = None,
    callback: Callable[[int, int], Any] | None = None,
    spacing: float | None = None,
    window: Window | None = None,
    **options: Any,
) -> dict[str, Any]:
    """Reconstruct a stack into a file, slice by slice. The same call resumes an interrupted one.

    Args:
        scan: a file, a `Scan`, or ASTRA's `(proj_geom, vol_geom, sinogram)` for `parallel3d`.
        output: as for `save_image`, like `spacing` and `window`. It appears only when whole.
        slices: which to take; all by default. One number gives a 2D image.
        client: a `dask.distributed.Client`, or a scheduler's address.
        init: a starting image for each slice taken.
        callback: called with the slices done and their total. Return True to stop.
        options: as for `reconstruct`.

    Returns:
        The settings that all slices share.

    Raises:
        BadSlices: after all other slices are done.
    """
    display = check_display(window, spacing)
    options = {name: value for name, value in options.items() if value is not None}
    checked = Settings().replace(**options)
    model = checked.model
    with contextlib.ExitStack() as held:
        stack, step = _open(scan, held)
        inputs = list(getattr(stack, "files", ()))
        if isinstance(model, str) and model.lower() not in PRETRAINED:
            options["model"] = load_model(model)  # here, as workers may not see the file
            inputs.append(model)
        job = _Slices(stack, plan.choose(slices, len(stack)), init)
        stacked = slices is None or isinstance(slices, slice | range)
        shape = (len(job.chosen),) * stacked + stack.geometry.size
        output = check_image_output(output, shape, inputs, space=False)
        folder = held.enter_context(claim(output))

        runner: Local | Cluster
        if client is None:
            runner = Local(stack.geometry, options)
        else:
            runner = Cluster(held.enter_context(connect(client)), stack.geometry, options)
        shared = runner.calibrate(stacks.sample(stack))
        store = Checkpoint(folder, plan.job_key(stack.geometry, job.chosen, checked, shared), shape)
        _resume(store, job, folder)
        copy = 0 if output.suffix.lower() == ".npy" else 4 * len(store) * shape[-2] * shape[-1]
        check_output(output, size=store.missing_bytes + copy, folder=output.is_dir())

        with _kept(store, folder):
            _fill(store, job, runner, shared, callback or (lambda done, total: None))
            settings = store.settings
            if isinstance(model, str):
                settings["model"] = model
            image = Labelled(
                store,
                stack.geometry,
                settings,
                stacked,
                spacing=(display["spacing"] or step or stack.geometry.pixel) * job.chosen.step,
                start=job.chosen.start / job.chosen.step,
                window=display["window"],
            )
            _publish(store, image, folder, output, job.failures, inputs)
    return settings


def _open(scan: Any, held: contextlib.ExitStack) -> tuple[stacks.Slices, float | None]:
    """The stack, and the distance between its slices if that is known."""
    if isinstance(scan, str | os.PathLike):
        scan = held.enter_context(open_scan(scan))
    if isinstance(scan, Stack):
        return scan, None
    if isinstance(scan, Scan):
        return stacks.InMemory(scan), None
    if not isinstance(scan, tuple) or len(scan) != 3:
        raise InputError(
            "scan: expected a path, a Scan or (proj_geom, vol_geom, sinogram), "
            f"got {type(scan).__name__}"
        )
    spacing = flatten(*scan[:2]).spacing
    return stacks.InMemory(Scan.from_astra(*scan)), spacing


class _Slices:
    """The chosen slices as tasks, and the failures among them."""

    def __init__(self, stack: stacks.Slices, chosen: range, init: Sequence[Any] | None) -> None:
        self._stack, self.chosen, self._init = stack, chosen, init
        self.failures: dict[int, Exception] = {}
        if init is not None:
            if len(init) != len(chosen):
                raise InputError(f"init: expected {len(chosen)} images, got {len(init)}")
            checks.image("init", init[0], stack.geometry.size)

    def task(self, position: int) -> Task | None:
        try:
            scan, init = self._stack[self.chosen[position]], None
            if not scan.usable().any():
                raise InputError("expected some usable readings, got none")
            if self._init is not None:
                init = checks.image("init", self._init[position], scan.geometry.size)
        except InputError as error:
            self.fail(position, error)
            return None
        return Task(position, plan.slice_key(scan, init), scan, init)

    def fail(self, position: int, error: Exception) -> None:
        number = self.chosen[position]
        log.warning("slice %d failed: %s", number, str(error).removeprefix(f"slice {number}: "))
        error.__context__ = None  # with the traceback, it would hold the slice's arrays
        self.failures[number] = error.with_traceback(None)


def _resume(store: Checkpoint, job: _Slices, folder: Path) -> None:
    store.recover(lambda position: task.key if (task := job.task(position)) else None)
    if store.done:
        log.info("resuming: %d of %d slices are done", len(store.done), len(store))
    elif any(folder.glob("*.jsonl")):
        log.info("%s is from other input or settings; starting anew", folder)


def _fill(
    store: Checkpoint,
    job: _Slices,
    runner: Local | Cluster,
    shared: dict[str, Any],
    callback: Callable[[int, int], Any],
) -> None:
    def report() -> None:
        if callback(len(store.done) + len(job.failures), len(store)) is True:
            raise Cancelled("stopped by the callback")

    left = [position for position in range(len(store)) if position not in store.done]
    report()
    for position, key, result in runner.run(filter(None, map(job.task, left)), len(left), shared):
        if isinstance(result, InputError) and not store.done:
            raise result  # its readings were usable, so the options are at fault
        if isinstance(result, Exception):
            job.fail(position, result)
        else:
            store.add(position, key, *result)
        report()


@contextlib.contextmanager
def _kept(store: Checkpoint, folder: Path) -> Iterator[None]:
    """Whatever stops the run says where the finished work is."""
    try:
        yield
    except BaseException as error:
        if store.done and not isinstance(error, BadSlices):
            error.add_note(
                f"{len(store.done)} of {len(store)} slices are kept in {folder}, "
                "and the same command resumes"
            )
        raise


def _publish(
    store: Checkpoint,
    image: Labelled,
    folder: Path,
    output: Path,
    failures: dict[int, Exception],
    inputs: list[PathLike],
) -> None:
    if not store.done:
        raise next(iter(failures.values()))
    if not failures and output.suffix.lower() == ".npy":
        draft = store.seal()
    else:
        draft = folder / f".whole{output.suffix}"
        write(image, draft)
    if not failures:
        put_in_place(draft, output)
        clear(folder)
        return
    partial = output.with_name(f"{output.stem}_incomplete{output.suffix}")
    put_in_place(draft, check_image_output(partial, image.shape, inputs, space=False))
    numbers = ", ".join(map(str, sorted(failures)[:20])) + ", ..." * (len(failures) > 20)
    error = BadSlices(
        f"slice{'s' * (len(failures) > 1)} {numbers} failed; the other {len(store.done)} are in "
        f"{partial}, and the same command tries again only what failed"
    )
    error.failures, error.path = failures, partial
    raise error
