"""From the checkpoint to the output, which takes its name only if no slice failed."""

from pathlib import Path

from ..errors import MarsError
from ..io.images.folders import put_in_place
from ..io.images.labelled import Labelled
from ..io.images.save import check_image_output, write
from ..runtime.files import PathLike
from .checkpoint import Checkpoint, clear


class BadSlices(MarsError):
    """Some slices failed, and the others were kept.

    Attributes:
        failures: the error of each, by its number in the stack.
        path: the volume with NaN in their place.
    """

    failures: dict[int, Exception]
    path: Path


def publish(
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
    named = partial / image.names if image.names else partial
    put_in_place(draft, check_image_output(named, image.shape, inputs, space=False))
    numbers = ", ".join(map(str, sorted(failures)[:20])) + ", ..." * (len(failures) > 20)
    error = BadSlices(
        f"slice{'s' * (len(failures) > 1)} {numbers} failed; the other {len(store.done)} are in "
        f"{partial}, and the same command tries again only what failed"
    )
    error.failures, error.path = failures, partial
    raise error
