"""Which reader a file needs. A reader gives a Recording, or None for a file of another format."""

from ..arrays.lazy import reading
from .formats import (
    bruker,
    data_exchange,
    folder,
    helsinki,
    mrc,
    named_arrays,
    nikon,
    nxtomo,
    phoenix,
    zeiss,
)
from .recording import Recording, ScanFile

READERS = (
    nikon.read,
    bruker.read,
    phoenix.read,
    zeiss.read,
    folder.read,
    data_exchange.read,
    nxtomo.read,
    mrc.read,
    helsinki.read,
    named_arrays.read,  # takes whatever is left
)


def read_recording(source: ScanFile) -> Recording:
    with reading(source.path):
        return next(found for read in READERS if (found := read(source)))
