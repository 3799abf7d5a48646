"""Arithmetic on whole arrays that is written once, and on a GPU runs as a single kernel.

A `fused` function is called as it stands on any other arrays. For CuPy's, it is called once on
symbols, which write down what is done to them as CUDA. Unlike `cupy.fuse`, this gives several sums
beside its arrays, and its source can be compiled and run with no GPU.
"""

import functools
import math
import types
from collections.abc import Callable
from typing import Any

import numpy as np

from .device import Array, namespace, on_gpu
from .launch import launch

_AXES = 4  # the most that an array may have
_KERNEL = """
extern "C" __global__ void run(Index count, Index length, Index inner, Index n1, Index n2, Index n3,
                               {parameters}) {{
    {before}
    EACH(j, count) for (Index k = 0; k < {length}; k++) {{
        const Index i = {item};
        const Index i3 = i % n3, i2 = i / n3 % n2, i1 = i / n3 / n2 % n1, i0 = i / n3 / n2 / n1;
        {lines}
    }}
    {after}
}}
"""
_ONE_EACH = {"length": "1", "item": "j"}
_ALONG_AN_AXIS = {"length": "length", "item": "(j / inner * length + k) * inner + j % inner"}
_DTYPES = {"float": "float32", "bool": "bool", "Index": "int64"}


def fused(function: Callable[..., Any]) -> Callable[..., Any]:
    """The arguments are arrays of `_DTYPES` that broadcast together, numbers, or None.

    The function may use arithmetic, comparisons and `_FUNCTIONS`, and branch only on None. It
    returns arrays of the broadcast shape, and sums by `total`.
    """

    @functools.wraps(function)
    def call(*arguments: Any) -> Any:
        on_host = not any(map(on_gpu, arguments))
        return function(*arguments) if on_host else _run(function, arguments, None)

    return call


def summed(function: Callable[..., Any], axis: int, *arguments: Any) -> Array:
    """The sum along an axis, which is kept, of the one array that such a function returns."""
    if any(map(on_gpu, arguments)):
        return _run(function, arguments, axis)
    values = function(*arguments)
    return namespace(values).sum(values, axis=axis, keepdims=True)


def total(values: Array) -> Any:
    """The sum, within a `fused` function. That may only divide it by a number, and return it."""
    if isinstance(values, _Symbol):
        return _Sum(_Symbol(values.lines, "double", values.name))
    return float(namespace(values).sum(values))


def _run(function: Callable[..., Any], arguments: tuple[Any, ...], axis: int | None) -> Any:
    arrays = list(filter(on_gpu, arguments))
    xp, shape = namespace(arrays[0]), np.broadcast_shapes(*(array.shape for array in arrays))
    forms = tuple(_form(value, shape) for value in arguments)
    source, kinds, several = _traced(function, forms, axis is not None)
    sizes = 1, 1, *_padded(shape)[1:]
    if axis is not None:
        axis %= len(shape)
        before, (length, *after) = shape[:axis], shape[axis:]
        sizes, shape = (length, math.prod(after), *sizes[2:]), (*before, 1, *after)
    outputs = [xp.empty(shape, dtype=getattr(xp, _DTYPES[k])) for k in kinds if k != "double"]
    given = [value if on_gpu(value) else float(value) for value in arguments if value is not None]
    totals = launch(source, math.prod(shape), *sizes, *given, *outputs, sums=kinds.count("double"))
    results = tuple((totals if kind == "double" else outputs).pop(0) for kind in kinds)
    return results if several else results[0]


def _padded(shape: tuple[int, ...]) -> tuple[int, ...]:
    return (1,) * (_AXES - len(shape)) + shape


def _form(value: Any, shape: tuple[int, ...]) -> tuple[str, str] | None:
    """An argument's C type, and what follows its name to give the item that goes with `i`."""
    if not on_gpu(value):
        return None if value is None else ("float", "")
    xp, index = namespace(value), "0"
    (kind,) = (kind for kind, name in _DTYPES.items() if value.dtype == getattr(xp, name))
    for axis in (axis for axis, side in enumerate(_padded(value.shape)) if side > 1):
        index = f"i{axis}" if index == "0" else f"({index}) * n{axis} + i{axis}"
    return kind, "[i]" if _padded(value.shape) == _padded(shape) else f"[{index}]"


@functools.cache
def _traced(function: Callable[..., Any], forms: Any, adding: bool) -> tuple[str, list[str], bool]:
    """The kernel's source, the C type of each result, and whether they are a tuple."""
    lines: list[str] = []
    given = {f"in{k}": form for k, form in enumerate(forms)}
    parameters = [f"const {f[0]}{'*' * bool(f[1])} {name}" for name, f in given.items() if f]
    answer = function(*(f and _Symbol(lines, f[0], name + f[1]) for name, f in given.items()))
    results, sums = answer if isinstance(answer, tuple) else (answer,), 0
    for k, result in enumerate(results):
        if result.dtype == "double":
            lines.append(f"mine[{sums}] += {result.name};")
            sums += 1
        else:
            lines.append(f"out{k}[j] = k ? out{k}[j] + {result.name} : {result.name};")
            parameters.append(f"{result.dtype}* out{k}")
    source = _KERNEL.format(
        **_ALONG_AN_AXIS if adding else _ONE_EACH,
        parameters=", ".join(parameters + ["double* sums"] * bool(sums)),
        before=f"double mine[{sums}] = {{}};" * bool(sums),
        lines="\n        ".join(lines),
        after="add_up(mine, sums);" * bool(sums),
    )
    return source, [result.dtype for result in results], results is answer


def _operation(code: str, kind: str = "float") -> Callable[..., "_Symbol"]:
    def write(*operands: Any) -> "_Symbol":
        symbols = [operand for operand in operands if isinstance(operand, _Symbol)]
        return _Symbol(symbols[0].lines, kind, code.format(*map(_written, operands)))

    return write


def _written(value: Any) -> str:
    if isinstance(value, _Symbol):
        return value.name
    return f"__int_as_float({np.float32(value).view(np.int32)})"  # exact, and may be infinite


class _Symbol:
    """One item of an array, as a variable of the kernel."""

    def __init__(self, lines: list[str], kind: str, code: str) -> None:
        self.lines, self.dtype, self.name = lines, kind, f"v{len(lines)}"
        lines.append(f"const {kind} {self.name} = {code};")

    def __array_namespace__(self, api_version: str | None = None) -> Any:
        return _FUNCTIONS

    def __bool__(self) -> bool:
        raise TypeError("a fused function cannot branch on a value")

    __add__, __radd__ = _operation("{0} + {1}"), _operation("{1} + {0}")
    __sub__, __rsub__ = _operation("{0} - {1}"), _operation("{1} - {0}")
    __mul__, __rmul__ = _operation("{0} * {1}"), _operation("{1} * {0}")
    __truediv__, __rtruediv__ = _operation("{0} / {1}"), _operation("{1} / {0}")
    __lt__, __gt__ = _operation("{0} < {1}", "bool"), _operation("{0} > {1}", "bool")
    __and__ = _operation("{0} && {1}", "bool")


class _Sum:
    """The sum of an item over the whole kernel, which is not known until that has ended."""

    def __init__(self, item: _Symbol) -> None:
        self._item, self.dtype, self.name = item, item.dtype, item.name

    def __truediv__(self, number: float) -> "_Sum":
        return _Sum(_Symbol(self._item.lines, "double", f"{self.name} / {float(number)}"))


_FUNCTIONS: Any = types.ModuleType("symbols")
vars(_FUNCTIONS).update(
    asarray=lambda value, dtype=None: value,
    astype=lambda value, dtype: _operation("{0}", dtype)(value),
    float32="float",
    log=_operation("logf({0})"),
    maximum=_operation("maximum({0}, {1})"),
    minimum=_operation("minimum({0}, {1})"),
    sqrt=_operation("sqrtf({0})"),
    where=_operation("{0} ? {1} : {2}"),
)
