"""Test this installation, and its GPU against its CPU, and print a report."""

import argparse
import platform
from importlib import metadata

from .. import checks
from ..core.options import checked
from ..errors import MarsError
from ..runtime.device import Device, describe
from ..selftest import Check, Figure, all_checks
from ..version import __version__
from . import console
from .parser import add_options, given

USAGE = "[--device cuda:N]"
EXAMPLES = """\
examples:
  astra-mars check
  astra-mars check --device cuda:1 --size 1024 > report.txt"""

_PACKAGES = "numpy", "scipy", "numba", "ducc0"
_ROW = "{:20} {:30} {:>8} {:>6} {:>7} {:>7}  {}"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--size",
        type=int,
        default=512,
        metavar="N",
        help="width in pixels of the scan that is timed (default: %(default)s)",
    )
    add_options(parser, "device", "threads")


def run(args: argparse.Namespace) -> None:
    side, options = checks.integer("size", args.size, 32, 2048), given(args, "device", "threads")
    device = Device.find(checked(options).get("device", "auto"))
    versions = {"astra-mars": __version__, "system": platform.platform()}
    versions |= {"python": platform.python_version()} | {n: metadata.version(n) for n in _PACKAGES}
    console.table(versions | describe(device))
    print("\n" + _ROW.format("check", "figure", "value", "limit", "CPU s", "GPU s", "").rstrip())
    failed = [name for name, t in all_checks(device, side, options).items() if not _report(name, t)]
    print("\n" + _verdict(device, failed))
    if failed:
        raise MarsError(f"the check failed in: {'; '.join(failed)}")


def _report(name: str, check: Check) -> bool:
    """Each line is flushed, as a driver's fault may end the process."""
    passed = True
    try:
        for figure in check():
            print(_line(name, figure), flush=True)
            passed &= figure.passed
    except BrokenPipeError:
        raise
    except Exception as error:  # the other checks may still tell where the fault lies
        console.table({f"{name:19}": f"FAILED with {type(error).__name__}: {error}"})
        return False
    return passed


def _line(name: str, figure: Figure) -> str:
    seconds = [f"{s:.2f}" for s in figure.seconds] + ["", ""]
    numbers = f"{figure.value:.3g}", f"{figure.limit:g}", *seconds[:2]
    return _ROW.format(name, figure.name, *numbers, "ok" if figure.passed else "FAILED")


def _verdict(device: Device, failed: list[str]) -> str:
    outcome = f"{len(failed)} of the checks FAILED." if failed else "All checks passed."
    if device.gpu is None:
        return f"{outcome} The GPU was not checked: only the CPU was found, or asked for."
    if device.cupy is None:
        return f"{outcome} Only projections were checked on the GPU, as CuPy is not usable."
    return f"{outcome} The CPU and the GPU were checked."
