"""Whole volumes, on one machine or a Dask cluster, with a checkpoint. See `docs/volumes.md`."""

from .publishing import BadSlices
from .run import reconstruct_volume

__all__ = ["BadSlices", "reconstruct_volume"]
