"""The flags that say how to read a scan."""

import argparse

from ..io.scans import Stack, open_scan
from ..runtime.files import PathLike


def add_scan_options(parser: argparse.ArgumentParser) -> None:
    """Add the flags that complete or override what a scan file says."""
    group = parser.add_argument_group("reading the scan")
    group.add_argument("--pixel", type=float, help="width of an image pixel")


def open_from_args(path: PathLike, args: argparse.Namespace) -> Stack:
    """Open a scan as the flags say."""
    return open_scan(path, **({} if args.pixel is None else {"pixel": args.pixel}))
