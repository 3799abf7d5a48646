"""From a stack to a file: settle what the slices share, solve those not yet done, and publish."""

import contextlib
import dataclasses
import functools
from collections.abc import Callable, Collection, Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ..core.corrections import also_skipping
from ..core.options import Given, checked, spelled_out
from ..core.result import Reconstruction, Validation
from ..core.scan import Scan
from ..intensities import Window
from ..io.images.labelled import Labelled
from ..io.images.save import check_image_output, check_style
from ..io.outputs import check_output
from ..io.scans import Stack
from ..model import own_files
from ..pipeline import execute
from ..pipeline.inputs import Inputs, height, sample
from ..pipeline.plan import Runner
from ..pipeline.resources import Resources
from ..pipeline.sink import Sink
from ..pipeline.watch import Watch
from ..runtime.files import PathLike
from ..streaming import plan_for, validate
from . import older
from .checkpoint import WORKSPACE, Checkpoint, claim
from .cluster import Cluster, connect, most_memory
from .job import Job
from .publishing import BadSlices, publish
from .source import choose, fitting_here, open_stack, split_options


class Written(NamedTuple):
    """What a report shows of a volume."""

    middle: Reconstruction  # its middle slice, with the settings that all slices share
    cuts: tuple[np.ndarray, ...]  # through the slices' middle row and middle column, if asked for


@spelled_out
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
    dtype: str | None = None,
    value_range: tuple[float, float] | None = None,
    **options: Any,
) -> dict[str, Any]:
    """Reconstruct a stack into a file, block by block. The same call resumes an interrupted one.

    Args:
        scan: a file, a `Scan`, or ASTRA's `(proj_geom, vol_geom, sinogram)` in 3D.
        output: as for `save_image`, like `spacing`, `window`, `dtype` and `value_range`. It
            appears only when whole.
        slices: which to take; all by default. One number gives a 2D image.
        client: a `dask.distributed.Client`, or a scheduler's address.
        init: a starting image for each slice taken.
        callback: called with the slices done and their total. Return True to stop.
        options: those below, and for a file those of `load_scan`.

    Returns:
        The settings that all slices share.

    Raises:
        BadSlices: after all other slices are done.
    """
    written = write_volume(
        scan,
        output,
        options,
        slices=slices,
        client=client,
        init=init,
        callback=callback,
        style=check_style(output, window, spacing, dtype, value_range),
    )
    return written.middle.settings


def write_volume(
    scan: Any,
    output: PathLike,
    options: dict[str, Any],
    *,
    slices: int | slice | range | None,
    client: Any,
    init: Sequence[Any] | None,
    callback: Callable[[int, int], Any] | None,
    style: dict[str, Any],
    cuts: bool = False,
    watch: Watch | None = None,
) -> Written:
    """As `reconstruct_volume`, for the command: it can watch the iterations, and draw a report."""
    options, reading = split_options(options)
    with contextlib.ExitStack() as held:
        vet = fitting_here(options, slices, client)
        stack = open_stack(scan, reading, options, style["spacing"], vet, held)
        options = also_skipping(options, stack.skip)
        geometry = stack.geometry
        inputs: list[PathLike] = [*stack.files, *own_files(options)]
        source = Inputs(stack, chosen := choose(slices, height(stack)), init)
        stacked = slices is None or isinstance(slices, slice | range)
        shape = (len(chosen),) * stacked + geometry.size
        output = check_image_output(output, shape, inputs, space=False)
        folder = held.enter_context(claim(output))
        client = None if client is None else held.enter_context(connect(client))

        plainly = functools.partial(_solve, client=client, watch=watch or Watch())
        solve = older.with_recorded_skips(plainly)
        store = (job := Job(source, options, folder, shape, callback)).store
        if not store.done:
            older.take_up(job, options, solve)
        copy = 0 if output.suffix.lower() == ".npy" else 4 * len(store) * shape[-2] * shape[-1]
        check_output(output, size=store.missing_bytes + copy, folder=output.is_dir())
        with _kept(store, folder):
            validation = solve(job, job.left, checked(job.earlier_choices() | options))
            own = {n: options[n] for n in ("model", "prior", "operator") if n in options}
            settings = store.settings | {n: v for n, v in own.items() if not isinstance(v, str)}
            middle = Reconstruction(store[len(store) // 2], geometry, settings, (), "resumed")
            if job.middle is not None:
                middle = dataclasses.replace(job.middle, image=middle.image, settings=settings)
            found: Any = {"corrections": dict(job.summary), "validation": validation}
            middle = dataclasses.replace(middle, **found)
            written = Written(middle, store.cuts() if cuts else ())
            style = style | {"spacing": (geometry.spacing or geometry.pixel) * chosen.step}
            start = (chosen.start + (stack.start if isinstance(stack, Stack) else 0)) / chosen.step
            image = Labelled(store, geometry, settings, stacked, start=start, **style)
            publish(store, image, folder, output, job.failures, inputs)
        job.summary.say(geometry)
    return written


def _solve(
    sink: Sink, numbers: Collection[int], options: Given, client: Any, watch: Watch
) -> Validation | None:
    """Fill the sink with these slices. The plan is made here, so a cluster gives the same ones."""
    stack, here = sink.source.stack, options
    if client is not None:  # the workers may have GPUs that this machine lacks
        named = isinstance(options.get("operator"), str)
        here = {n: v for n, v in options.items() if not (named and n == "operator")}
        here |= {"device": "cpu", "solver_device": "cpu"}
    resources = Resources(stack.geometry, here)
    plan = plan_for(resources, options, stack, sample(stack), watch)
    blocks = plan.covering(numbers)
    # Set-up comes before the first report, so that it does not count towards the time left.
    if client is not None and blocks:
        plan.check(blocks, most_memory(client), "the largest worker")
    elif blocks:
        execute.prepare(plan, resources, blocks, Watch())
    validation = validate(plan, resources, sink.source, Watch())
    runner: Runner = execute.Threads(plan, resources, watch)
    if client is not None and blocks:
        runner = Cluster(client, plan, options)
    sink.fill(plan.outcomes(runner, sink, blocks, watch))
    return validation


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
        elif any(folder.glob(f"*{WORKSPACE}/[!.]*")):
            error.add_note(f"the work so far is kept in {folder}, and the same command resumes")
        raise
