"""The argument parser, and the flags that several commands share."""

import argparse
import re
from typing import Any, NoReturn, get_args

from ..core.options import DECLARED, TYPES
from ..errors import InputError
from ..intensities import UNITS

OF_THE_MACHINE = ("device", "threads", "cache")


class Parser(argparse.ArgumentParser):
    """Its errors are one line. It takes no abbreviations, which later flags would break."""

    def __init__(self, **options: Any) -> None:
        layout = argparse.RawDescriptionHelpFormatter
        super().__init__(allow_abbrev=False, formatter_class=layout, **options)
        self._negative_number_matcher = re.compile(r"-(\.?\d|inf$)")  # values, as in --lower -inf

    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message}; see {self.prog} --help")


def add_options(group: Any, *names: str) -> None:
    """The flags of these options of a reconstruction, as they are declared."""
    for name in names:
        option, flag = DECLARED[name], name.replace("_", "-")
        if option.flag == "" and option.default:
            more = {"action": "store_false", "help": f"do not {option.help}"}
            group.add_argument(f"--no-{flag}", dest=name, default=None, **more)
        elif option.flag == "":  # an automatic one can be switched on and off
            action: Any = argparse.BooleanOptionalAction if option.default is None else "store_true"
            group.add_argument(f"--{flag}", action=action, default=None, help=option.help)
        elif option.flag is not None:
            kind = (get_args(TYPES[name]) or (str,))[0]
            (kind,), count = (get_args(kind), "+") if get_args(kind) else ((kind,), None)
            text = option.help + f" (default: {option.default})" * (option.default is not None)
            group.add_argument(f"--{flag}", type=kind, nargs=count, metavar=option.flag, help=text)


def add_machine_options(parser: argparse.ArgumentParser) -> Any:
    add_options(group := parser.add_argument_group("the machine"), *OF_THE_MACHINE)
    return group


def add_threads(parser: Any) -> None:
    add_options(parser, "threads")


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
