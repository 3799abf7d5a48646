"""CUDA source compiled for a GPU by NVRTC, and for this CPU by its C++ compiler."""

import ctypes
import functools
import importlib.util
import os
import re
import shutil
import subprocess
import tempfile
from pathlib import Path

import numpy as np
import pytest

FOLDER = Path(__file__).parent / "cuda"
TYPES = {"Index": "i8", "float": "f4", "double": "f8", "bool": "?", "int": "i4", "unsigned": "u4"}
TYPES |= {"unsigned short": "u2", "unsigned long long": "u8"}


@functools.cache
def library(source):
    names = os.environ.get("CXX", "c++"), "g++", "clang++"
    if not (compiler := next(filter(None, map(shutil.which, names)), None)):
        pytest.skip("the stand-in for a GPU needs a C++ compiler: install g++, or set CXX")
    with tempfile.TemporaryDirectory() as folder:
        flags = "-x c++ -std=c++17 -O2 -w -fno-math-errno -shared -fPIC - -o"
        subprocess.run(
            [compiler, *flags.split(), f"{folder}/k.so"], input=source.encode(), check=True
        )
        return ctypes.CDLL(f"{folder}/k.so")


@functools.cache
def on_cpu(source, name):
    """A function of (blocks, threads, backwards, arguments). It checks each argument's type, which
    a GPU does not."""
    parameters = re.search(rf"__global__ void {name}\((.*?)\)", source, re.DOTALL)[1].split(",")
    kinds = [" ".join(parameter.split()[:-1]).removeprefix("const ") for parameter in parameters]
    values = ", ".join(f"*({kind}*)arguments[{k}]" for k, kind in enumerate(kinds))
    caller = f"static void one_thread() {{ {name}({values}); }}"
    launch = library("\n".join([(FOLDER / "shim.h").read_text(), source, caller])).launch

    def run(blocks, threads, backwards, arguments):
        cells = []
        for kind, value in zip(kinds, arguments, strict=True):
            assert value.dtype == TYPES[kind.rstrip("*")], (kind, value.dtype)
            assert isinstance(value, np.ndarray) == kind.endswith("*") and value.flags.c_contiguous
            cells.append(np.array(value.ctypes.data if kind.endswith("*") else value))
        places = (ctypes.c_void_p * len(cells))(*(cell.ctypes.data for cell in cells))
        launch(blocks, threads, backwards, places)

    return run


@functools.cache
def _nvrtc():
    nvidia = importlib.util.find_spec("nvidia")
    folders = nvidia.submodule_search_locations if nvidia else ()
    found = [path for f in folders for path in Path(f).glob("cuda_nvrtc/lib/libnvrtc.so.*")]
    if not found:
        pytest.skip("needs the NVRTC compiler, which the dev extra installs on Linux")
    for path in found[0].parent.glob("libnvrtc-builtins.so.*"):
        ctypes.CDLL(path)  # NVRTC asks for it by name alone
    return ctypes.CDLL(found[0])


@functools.cache
def for_gpu(source, architecture):
    """The assembler's report on the machine code, which gives registers and spills."""
    nvrtc, program, size = _nvrtc(), ctypes.c_void_p(), ctypes.c_size_t()
    assert not nvrtc.nvrtcCreateProgram(
        ctypes.byref(program), source.encode(), b"k.cu", 0, None, None
    )
    flags = f"-arch={architecture}".encode(), b"-ftz=true", b"--ptxas-options=-v"
    failed = nvrtc.nvrtcCompileProgram(program, len(flags), (ctypes.c_char_p * len(flags))(*flags))
    nvrtc.nvrtcGetProgramLogSize(program, ctypes.byref(size))
    nvrtc.nvrtcGetProgramLog(program, log := ctypes.create_string_buffer(size.value))
    nvrtc.nvrtcGetCUBINSize(program, ctypes.byref(size))
    nvrtc.nvrtcDestroyProgram(ctypes.byref(program))
    assert not failed and size.value, log.value.decode()
    return log.value.decode()
