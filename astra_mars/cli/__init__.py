"""The `astra-mars` command. One module a subcommand; the numerics are all in the library."""

import os
import sys
from collections.abc import Sequence

from ..errors import InputError, MarsError
from ..version import __version__
from . import check, console, demo, info, learn, reconstruct, simulate
from .parser import Parser

EXAMPLES = """\
examples:
  astra-mars demo
  astra-mars info tomo.h5
  astra-mars reconstruct tomo.h5 -o volume.tif --report report.png
  astra-mars reconstruct --help

exit status: 0 done, 2 bad input, 1 anything else"""


def build_parser() -> Parser:
    parser = Parser(
        prog="astra-mars",
        description="Iterative CT reconstruction with a learned prior, for noisy or sparse scans.",
        epilog=EXAMPLES,
    )
    parser.add_argument("--version", action="version", version=f"astra-mars {__version__}")
    commands = parser.add_subparsers(title="commands", metavar="COMMAND", required=True)
    for module in (reconstruct, learn, simulate, info, check, demo):
        command = commands.add_parser(
            module.__name__.rpartition(".")[2],
            help=module.__doc__,
            description=module.__doc__,
            usage=f"%(prog)s {module.USAGE} [options]",
            epilog=module.EXAMPLES,
            prog=f"astra-mars {module.__name__.rpartition('.')[2]}",
        )
        module.add_arguments(command)
        command.add_argument(
            "-q", "--quiet", action="store_true", help="show only warnings and errors"
        )
        command.set_defaults(run=module.run)
    return parser


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command and give its exit status. `python -X dev -m astra_mars` shows tracebacks."""
    parser = build_parser()
    if not (argv := sys.argv[1:] if argv is None else argv):
        parser.print_help(sys.stderr)
        return 2
    try:
        args = parser.parse_args(argv)
        with console.session(args.quiet):
            args.run(args)
            sys.stdout.flush()
    except KeyboardInterrupt as stop:
        console.say("; ".join(["interrupted", *getattr(stop, "__notes__", ())]))
        return 1
    except BrokenPipeError:  # the reader has left, as `head` does
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 1
    except Exception as error:
        if sys.flags.dev_mode:
            raise
        console.say("; ".join([f"error: {_explain(error)}", *getattr(error, "__notes__", ())]))
        return 2 if isinstance(error, InputError) else 1
    return 0


def _explain(error: Exception) -> str:
    if isinstance(error, MarsError | OSError):
        return str(error)
    if isinstance(error, MemoryError):
        return f"out of memory ({error}); choose a smaller image, or fewer threads"
    return f"unexpected {type(error).__name__}: {error}; python -X dev -m astra_mars shows where"
