"""From a stack to a file: settle what the slices share, solve those not yet done, and publish."""

import contextlib
import functools
import logging
from collections.abc import Callable, Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any

from ..core.geometry import Geometry
from ..core.options import SET_UP, Settings
from ..core.scan import Scan
from ..errors import Cancelled, InputError
from ..io.images.labelled import SOFTWARE, Labelled, Window
from ..io.images.save import check_display, check_image_output
from ..io.outputs import check_output
from ..io.scans import Stack
from ..model import PRETRAINED, load_model
from ..pipeline import stacks
from ..pipeline.blocks import Batcher
from ..pipeline.plan import Engine, Options
from ..preprocess.mistakes import check_readings
from ..runtime.files import PathLike
from . import keys as plan
from .checkpoint import Checkpoint, claim
from .cluster import Cluster, connect
from .local import Outcome, Task, solve
from .publishing import BadSlices, publish
from .source import Chosen, open_stack, split_options

log = logging.getLogger(__name__)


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
        options: those of `reconstruct`, and for a file those of `load_scan`.

    Returns:
        The settings that all slices share.

    Raises:
        BadSlices: after all other slices are done.
    """
    display = check_display(window, spacing)
    options, reading = split_options(options)
    checked = Settings().replace(**options)
    model = checked.model
    with contextlib.ExitStack() as held:
        stack, step = open_stack(scan, reading, held)
        inputs = list(getattr(stack, "files", ()))
        if isinstance(model, str) and model.lower() not in PRETRAINED:
            options["model"] = load_model(model)  # here, as workers may not see the file
            inputs.append(model)
        job = Chosen(stack, plan.choose(slices, len(stack)), init)
        stacked = slices is None or isinstance(slices, slice | range)
        shape = (len(job.chosen),) * stacked + stack.geometry.size
        output = check_image_output(output, shape, inputs, space=False)
        folder = held.enter_context(claim(output))
        client = None if client is None else held.enter_context(connect(client))

        sample = stacks.sample(stack)
        store = Checkpoint(folder, plan.job_key(stack.geometry, job.chosen, checked, sample), shape)
        options = _resume(store, job, folder) | options
        options |= _calibrate(sample, options)
        copy = 0 if output.suffix.lower() == ".npy" else 4 * len(store) * shape[-2] * shape[-1]
        check_output(output, size=store.missing_bytes + copy, folder=output.is_dir())

        with _kept(store, folder):
            outcomes = functools.partial(_outcomes, stack.geometry, options, client)
            _fill(store, job, outcomes, callback or (lambda done, total: None))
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
            publish(store, image, folder, output, job.failures, inputs)
    return settings


def _resume(store: Checkpoint, job: Chosen, folder: Path) -> Options:
    """Take up earlier slices, and give the choices that they were made with."""
    store.recover(lambda position: task.key if (task := job.task(position)) else None)
    if store.done:
        log.info("resuming: %d of %d slices are done", len(store.done), len(store))
    elif any(folder.glob("*.jsonl")):
        log.info("%s is from other input or settings; starting anew", folder)
    if others := store.software - {SOFTWARE}:
        log.warning(
            "the finished slices are from %s, and may look a little different from the rest; "
            "delete %s to make them anew",
            " and ".join(sorted(others)),
            folder,
        )
    names = Settings().as_dict().keys() - {*SET_UP, "iterations"}
    return {name: value for name, value in store.settings.items() if name in names}


def _calibrate(sample: list[Scan], options: Options) -> Options:
    """Here on the CPU, wherever the slices go, so that every way gives the same volume."""
    named = {"operator": None} if isinstance(options.get("operator"), str) else {}
    engine = Engine(sample[0].geometry, options | named | {"device": "cpu"})
    if not engine.tools.is_own:
        check_readings(sample[len(sample) // 2])
    return engine.calibrate(sample, {})


def _outcomes(
    geometry: Geometry, options: Options, client: Any, tasks: Iterable[Task], count: int
) -> Iterator[Outcome]:
    if client is None:
        return solve(Batcher(Engine(geometry, options), {}), tasks)
    return Cluster(client, geometry, options).solve(tasks, count)


def _fill(
    store: Checkpoint,
    job: Chosen,
    outcomes: Callable[[Iterable[Task], int], Iterator[Outcome]],
    callback: Callable[[int, int], Any],
) -> None:
    def report() -> None:
        if callback(len(store.done) + len(job.failures), len(store)) is True:
            raise Cancelled("stopped by the callback")

    left = [position for position in range(len(store)) if position not in store.done]
    # Set-up comes before the first report, so that it does not count towards the time left.
    results = outcomes(filter(None, map(job.task, left)), len(left)) if left else ()
    report()
    for position, key, result in results:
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
