"""Every option of a reconstruction, declared once. Signatures and flags are made from this."""

import inspect
import os
import re
import textwrap
from collections.abc import Callable, Collection, Mapping, Sequence
from functools import partial
from typing import Annotated, Any, NamedTuple, TypedDict, TypeVar, cast

from .. import checks
from ..errors import InputError
from .corrections import skipped

METHODS = ("mars", "st", "ep", "fbp", "fdk")
SOLVERS = ("fast", "lalm", "local")
OPERATORS = ("fourier", "matrix", "astra", "footprint", "cuda")
FILTERS = ("ram-lak", "shepp-logan", "hann")
KERNELS = ("line", "strip", "linear", "distance_driven")
# These shape the operator, so a Reconstructor takes them once and not with each scan.
SET_UP = ("device", "solver_device", "operator", "kernel", "rays", "memory", "threads", "cache")

F = TypeVar("F", bound=Callable[..., Any])


class Option(NamedTuple):
    help: str
    check: Callable[[str, Any], Any]  # gives a clean value, or raises an InputError
    flag: str | None = None  # what the flag calls its value; "" for a switch, None for no flag
    default: Any = None  # None is automatic


def _number(low: float, high: float = float("inf")) -> Callable[[str, Any], float]:
    return partial(checks.number, low=low, high=high)


def _one_of(help: str, choices: Collection[str], default: str | None) -> Option:
    return Option(help, partial(checks.choice, choices=choices), "|".join(choices), default)


def _switch(help: str, default: bool | None = False) -> Option:
    return Option(help, lambda name, value: bool(checks.integer(name, value, 0, 1)), "", default)


def _model(name: str, value: Any) -> Any:
    return os.fspath(value) if isinstance(value, os.PathLike) else value


def _name_or_path(name: str, value: Any) -> str:
    if not isinstance(value, str | os.PathLike):
        raise InputError(f"{name}: expected a name or a file's path, got {type(value).__name__}")
    return str(value)


def _prior(name: str, value: Any) -> Any:
    if not callable(value):
        raise InputError(
            f"{name}: expected a function that makes a Penalty from the certainty, got "
            f"{type(value).__name__}; a file of settings cannot hold one, so give it in Python"
        )
    return value


def _thresholds(name: str, value: Any) -> tuple[float, ...]:
    return tuple(checks.number(name, v, 0, 1e9) for v in checks.array(name, value, float).ravel())


def _bound(name: str, value: Any) -> float:
    unbounded = float("-inf" if name == "lower" else "inf")
    text = str(value).lower().removesuffix("inity")  # as JSON spells it
    return unbounded if text == str(unbounded) else checks.number(name, value)


def _device(name: str, value: Any) -> str:
    if isinstance(value, str) and re.fullmatch(r"auto|cpu|cuda(:\d{1,3})?", value):
        return value
    return checks.choice(name, value, ("auto", "cpu", "cuda", "cuda:0"))


def _operator(name: str, value: Any) -> Any:
    return checks.choice(name, value, OPERATORS) if isinstance(value, str) else value


_positive, _count = partial(checks.number, positive=True), partial(checks.integer, low=0)


class Options(TypedDict, total=False):
    """What the user asked for, with gaps. None is a gap too."""

    method: Annotated[
        str | None,
        _one_of(
            "iterative with the learned prior (mars), its one-layer form (st) or an "
            "edge-preserving penalty (ep); or filtered back projection (fbp, fdk)",
            METHODS,
            "mars",
        ),
    ]
    model: Annotated[
        Any, Option("the prior: a shipped model's name, or a file from learn", _model, "NAME|FILE")
    ]
    prior: Annotated[
        Callable[[Any], Any] | None,
        Option("makes a Penalty from the certainty, in place of MARS", _prior),
    ]
    refine: Annotated[
        bool | None,
        _switch("finish with a small neural network (on with the default models)", None),
    ]
    refiner: Annotated[
        str | os.PathLike[str] | None,
        Option(
            "that network: a shipped name, or a file from learn --refiner",
            _name_or_path,
            "NAME|FILE",
        ),
    ]
    strength: Annotated[
        float | None,
        Option("regularization: +1 doubles it, and -1 halves it", _number(-10, 10), "S", 0.0),
    ]
    dimensions: Annotated[
        int | None,
        Option(
            "3 regularizes across slices; 2 takes each slice alone",
            partial(_count, low=2, high=3),
            "2|3",
        ),
    ]
    paper: Annotated[bool | None, _switch("use the MARS paper's cost and parameters")]
    beta: Annotated[
        float | None, Option("weight of the penalty, in the paper's units", _number(0, 1e15), "B")
    ]
    gamma: Annotated[
        Sequence[float] | None,
        Option("the prior's thresholds in HU, one for each layer", _thresholds, "G"),
    ]
    solver: Annotated[
        str | None,
        _one_of(
            "fast solves the whole problem, local works tile by tile for large volumes, and lalm "
            "is the paper's (default: by the scan's size)",
            SOLVERS,
            None,
        ),
    ]
    code_start: Annotated[bool | None, _switch("start lalm from the starting image's sparse codes")]
    iterations: Annotated[
        int | None, Option("run this many (default: until the image settles)", _count, "N")
    ]
    filter: Annotated[
        str | None, _one_of("the filter of FBP and FDK, from sharp to smooth", FILTERS, "hann")
    ]
    cutoff: Annotated[
        float | None, Option("that filter's cutoff, as a fraction of Nyquist", _positive, "F")
    ]
    lower: Annotated[
        float | None,
        Option("lower bound on attenuation: 0 by default, -inf for none", _bound, "MU"),
    ]
    upper: Annotated[float | None, Option("upper bound on attenuation", _bound, "MU")]
    water: Annotated[
        float | None, Option("attenuation of water per unit length, for HU", _positive, "MU")
    ]
    scale: Annotated[
        float | None, Option("attenuation of the object's main material", _positive, "MU")
    ]
    noise: Annotated[
        float | None, Option("standard deviation of a line integral in air", _number(0), "SIGMA")
    ]
    noise_growth: Annotated[
        float | None,
        Option("the noise variance grows as exp(this x line integral)", _number(0), "G"),
    ]
    margin: Annotated[
        int | None,
        Option(
            "pixels of padding on each side, for an object wider than the image",
            partial(_count, high=8000),
            "N",
        ),
    ]
    skip: Annotated[
        str | Sequence[str] | None, Option("names of corrections to leave out, or all", skipped)
    ]
    validate: Annotated[
        bool | None, _switch("compare the method with FBP on projections that are left out")
    ]
    device: Annotated[str | None, Option("where to compute", _device, "auto|cpu|cuda[:N]", "auto")]
    solver_device: Annotated[
        str | None,
        _one_of("with cpu, a GPU runs only the projector", ("auto", "cpu", "cuda"), "auto"),
    ]
    operator: Annotated[Any, Option("the projector", _operator, "|".join(OPERATORS))]
    kernel: Annotated[str | None, _one_of("project with this ASTRA kernel", KERNELS, "line")]
    rays: Annotated[
        int | None,
        Option(
            "rays that ASTRA traces per detector channel", partial(checks.integer, high=16), "N"
        ),
    ]
    memory: Annotated[
        float | None, Option("GiB allowed for the stored projection matrix", _number(0), "GIB", 1.5)
    ]
    threads: Annotated[
        int | None, Option("threads to use (default: all cores)", checks.integer, "N")
    ]
    cache: Annotated[bool | None, _switch("read and write cached projection matrices", True)]


TYPES = {name: hint.__origin__ for name, hint in Options.__annotations__.items()}
DECLARED = {name: cast(Option, h.__metadata__[0]) for name, h in Options.__annotations__.items()}
DEFAULTS = {name: option.default for name, option in DECLARED.items()}

Given = dict[str, Any]  # checked options, none of them None
_LEARNED = ("model", "gamma")
_FOREIGN = {"ep": (*_LEARNED, "prior"), "fbp": (*_LEARNED, "prior", "beta")}


def checked(options: Mapping[str, Any], under: Given | None = None) -> Given:
    """Clean values, laid over those of `under` that still apply beside them."""
    checks.known_names("option", options, DECLARED)
    new = {name: DECLARED[name].check(name, v) for name, v in options.items() if v is not None}
    if new.get("method") == "fdk":  # the name of FBP for a cone beam
        new["method"] = "fbp"
    old = dict(under or {})
    method = old.get("method", "mars")
    if new.get("method", method) != method or "prior" in new:  # these belong to the old penalty
        stale = (*_FOREIGN["fbp"], "refiner", "refine" if old.get("refine") else "")
        old = {name: value for name, value in old.items() if name not in stale}
    elif "model" in new and method == "st":
        old["method"] = "mars"
    given = old | new
    if given.get("model") == "st" and given.get("method", "mars") == "mars":
        given["method"] = "st"
    _check_together(given)
    return given


def _check_together(given: Given) -> None:
    for name in given.keys() & _FOREIGN.get(method := given.get("method", "mars"), ()):
        raise InputError(f"{name}: method {method} has none; leave it out, or use mars")
    for name in given.keys() & (*_LEARNED, "beta") if "prior" in given else ():
        raise InputError(f"{name}: your own prior takes the place of MARS; leave one of them out")
    if (upper := given.get("upper", float("inf"))) < (lower := given.get("lower", 0)):
        raise InputError(f"upper: expected at least {lower:g}, got {upper:g}")


def spelled_out(function: F) -> F:
    """Show `help` and `inspect` each of the `**options`. Editors read them from `Unpack`."""
    signature, keyword = inspect.signature(function), inspect.Parameter.KEYWORD_ONLY
    own = [p for p in signature.parameters.values() if p.kind is not p.VAR_KEYWORD]
    names = [name for name in DECLARED if name not in signature.parameters]
    added = [inspect.Parameter(n, keyword, default=None, annotation=TYPES[n]) for n in names]
    others = [p for p in signature.parameters.values() if p.annotation is Any and p not in own]
    function.__signature__ = signature.replace(parameters=own + added + others)  # type: ignore[attr-defined]
    lines = "\n".join(f"{name}: {DECLARED[name].help}." for name in names)
    text = "Each option is automatic, or at its default, if it is None.\n\nKeyword Args:\n"
    text += textwrap.indent(lines, " " * 4)
    function.__doc__ = f"{inspect.getdoc(function) or ''}\n\n{text}".lstrip()
    return function
