"""The argument parser, and the flags that several commands share."""

import argparse
from typing import Any, NoReturn

from ..errors import InputError
from ..io.images.units import UNITS


class Parser(argparse.ArgumentParser):
    """Its errors are one line. It takes no abbreviations, which later flags would break."""

    def __init__(self, **options: Any) -> None:
        layout = argparse.RawDescriptionHelpFormatter
        super().__init__(allow_abbrev=False, formatter_class=layout, **options)

    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message}; see {self.prog} --help")


def add_machine_options(parser: argparse.ArgumentParser) -> Any:
    group = parser.add_argument_group("the machine")
    group.add_argument(
        "--device", choices=("auto", "cpu", "cuda"), help="where to compute (default: auto)"
    )
    add_threads(group)
    group.add_argument(
        "--no-cache",
        dest="cache",
        action="store_false",
        default=None,
        help="neither read nor write cached projection matrices",
    )
    return group


def add_threads(parser: Any) -> None:
    parser.add_argument(
        "--threads", type=int, metavar="N", help="most threads (default: all cores)"
    )


def add_unit_options(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--unit", choices=UNITS, help="the images' unit (default: by header, or else by values)"
    )
    parser.add_argument(
        "--water", type=float, metavar="MU", help="attenuation of water per unit length"
    )


def given(args: argparse.Namespace, *names: str) -> dict[str, Any]:
    """The flags among `names` that the user gave, so that the library's defaults hold."""
    return {name: value for name in names if (value := getattr(args, name)) is not None}
