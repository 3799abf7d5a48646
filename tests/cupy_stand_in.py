"""CuPy made of array-api-strict, whose arrays do not mix with NumPy's.

Raw kernels are compiled and run on the CPU. Launches, waits and memory are counted.
"""

import contextlib
import threading
import types
import weakref

import array_api_strict as strict
import compilers
import numpy as np

Array = type(strict.ones(1))
OutOfMemoryError = type("OutOfMemoryError", (MemoryError,), {"__module__": "cupy.cuda.memory"})
# The launches in a call, where CuPy makes more than one: a pass an axis, with the copies that pad
# and scale, and the passes of a radix sort.
LAUNCHES = {"rfftn": 4, "irfftn": 4, "sort": 8}


class CuPy(types.ModuleType):
    """Attributes:
    launches, waits: counts. A copy between the host and the GPU is a wait.
    used, held: bytes in live arrays, and with those that the pool keeps in reserve.
    capacity: the most that may be held.
    sources: of the raw kernels that have run.
    """

    __version__ = "14.0.0"
    ndarray = type("ndarray", (), {})  # array-api-compat looks it up

    def __init__(self, monkeypatch):
        super().__init__("cupy")
        self.launches = self.waits = self.used = self.held = self.peak = 0
        self.capacity, self.backwards, self.sources = np.inf, False, set()
        self._thread = threading.local()
        self._count(lambda *args: monkeypatch.setattr(*args, raising=False))
        vars(self).update(
            {name: getattr(strict, name) for name in strict.__all__ if name[0] != "_"}
        )
        self.asarray = lambda values, order: strict.asarray(np.array(values, order=order))
        plans = types.SimpleNamespace(get_plan_cache=dict)
        self.fft = types.SimpleNamespace(rfftn=strict.fft.rfftn, config=plans)
        self.cuda = types.SimpleNamespace(
            Device=self._device,
            Stream=types.SimpleNamespace(null=contextlib.nullcontext()),
            MemoryPool=lambda: types.SimpleNamespace(
                malloc=None,
                free_all_blocks=self._free,
                total_bytes=lambda: self.held,
                set_limit=lambda size: setattr(self, "capacity", size or np.inf),
            ),
            runtime=types.SimpleNamespace(driverGetVersion=lambda: 12040),
            using_allocator=contextlib.nullcontext,
        )

    def ascontiguousarray(self, array):
        return (
            array
            if array._array.flags.c_contiguous
            else Array._new(array._array.copy(), array.device)
        )

    def RawKernel(self, source, name):
        def launch(grid, block, arguments):
            self.launches += 1
            self.sources.add(source)
            assert not any(isinstance(value, np.ndarray) for value in arguments)
            values = [value._array if isinstance(value, Array) else value for value in arguments]
            compilers.on_cpu(source, name)(*grid, *block, self.backwards, values)

        return launch

    def _device(self, index=None):
        if index is None:
            return types.SimpleNamespace(id=self._thread.gpus[-1])
        gpus = vars(self._thread).setdefault("gpus", [])
        gpus.append(index)
        (stack := contextlib.ExitStack()).callback(gpus.pop)
        return stack

    def _free(self):
        self.held = self.used

    def _take(self, values):
        assert getattr(self._thread, "gpus", None), "the GPU was used outside Device.use"
        if self.used + values.nbytes > self.capacity:
            raise OutOfMemoryError(f"Out of memory allocating {values.nbytes} bytes.")
        self.used += values.nbytes
        self.held, self.peak = max(self.held, self.used), max(self.peak, self.used)
        weakref.finalize(
            values, lambda size: setattr(self, "used", self.used - size), values.nbytes
        )

    def _count(self, patch):
        new, known = Array._new, weakref.WeakValueDictionary()

        def counted_new(values, /, device):
            array = new(values, device)
            owner = array._array.base if isinstance(array._array.base, np.ndarray) else array._array
            if id(owner) not in known:  # else it is a view
                self._take(owner)
                known[id(owner)] = owner
                self.launches += 1
            return array

        def counting(function, launches=lambda *_: 0, waits=lambda *_: 0):
            def call(*args, **options):
                self.launches += launches(*args)
                self.waits += waits(*args)
                return function(*args, **options)

            return call

        def poisoned(make):
            def call(*args, **options):
                array = make(*args, **options)
                array._array.reshape(-1).view(np.uint8)[:] = 0xFF  # NaN, or a wild index
                return array

            return counting(call, launches=lambda *_: -1)

        def refuse(*args, **kwargs):
            raise TypeError("as with CuPy, a device array does not turn into NumPy's by itself")

        def upload(values, **options):
            if not isinstance(values, Array):
                self.waits, values = self.waits + 1, np.array(values) if np.ndim(values) else values
            return asarray(values, **options)

        asarray = strict.asarray
        patch(Array, "_new", staticmethod(counted_new))
        patch(Array, "__array__", refuse)
        patch(Array, "__cuda_array_interface__", property(refuse))
        patch(Array, "get", counting(lambda array: array._array.copy(), waits=lambda _: 1))
        patch(strict, "asarray", upload)
        for name in ("__float__", "__int__", "__bool__", "__index__"):
            patch(Array, name, counting(getattr(Array, name), waits=lambda _: 1))
        for name in ("__setitem__", "__iadd__", "__isub__", "__imul__", "__itruediv__"):
            patch(Array, name, counting(getattr(Array, name), lambda *_: 1))
        for name in ("empty", "empty_like"):
            patch(strict, name, poisoned(getattr(strict, name)))
        for name in ("stack", "concat"):
            patch(strict, name, counting(getattr(strict, name), lambda parts: len(parts) - 1))
        patch(strict, "nonzero", counting(strict.nonzero, waits=lambda _: 1))
        for name, count in LAUNCHES.items():
            module = strict.fft if "fft" in name else strict
            patch(module, name, counting(getattr(module, name), lambda *_, n=count: n - 1))
