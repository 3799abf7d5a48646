"""What the refiner adds to a run's time, and its convolutions beside ONNX Runtime's."""

import importlib.util
from collections.abc import Callable, Iterator
from functools import partial

import numpy as np
from common import best_in_turn, best_seconds, say

import astra_mars as am
from astra_mars.model import convolution
from astra_mars.model.refiner import Refiner, convolutions, load_refiner
from astra_mars.pipeline.defaults import REFINERS
from astra_mars.runtime.threads import Workers

from .study import Row, Study, table

CELLS, QUICK_CELLS = {2: (513, 513), 3: (73, 73, 73)}, 9  # those of a whole tile, or a few


def report(study: Study) -> None:
    shares, networks = list(_shares(study)), []
    if all(map(importlib.util.find_spec, ("onnx", "onnxruntime"))):
        networks = [_beside_onnx(study, name) for name in REFINERS.values()]
    else:
        say("skipping ONNX Runtime: it needs `pip install onnx onnxruntime`")
    study.write(
        "refiner",
        {"shares": shares, "networks": networks},
        table(shares),
        "The share is what the refiner adds to the time without it. The runs take turns.",
        *([table(networks), "The convolutions of one tile, on one thread."] if networks else []),
    )


def _shares(study: Study) -> Iterator[Row]:
    scans = [(study.main.name, study.main.scan, "fast")]
    for path in [] if study.quick else sorted(study.data.glob("volumes/*bone.scan.npz")):
        name = path.name.removesuffix(".scan.npz")
        scans += [(name, am.load_scan(path), solver) for solver in ("fast", "local")]
    for name, scan, solver in scans:
        say(f"{name}: the {solver} solver")
        run = partial(am.Reconstructor(scan.geometry), scan, solver=solver)
        jobs = [partial(run, refine=refine) for refine in (True, False)]
        refined, plain = best_in_turn(partial(best_seconds, repeats=1), jobs, 3 - study.quick)
        yield {"scan": name, "solver": solver, "seconds": refined, "share": refined / plain - 1}


def _beside_onnx(study: Study, name: str) -> Row:
    refiner = load_refiner(name)
    size = [QUICK_CELLS if study.quick else n for n in CELLS[refiner.dimensions]]
    cells = np.random.default_rng(0).standard_normal((*size, refiner.head.shape[-2]), np.float32)
    kernels = refiner.head, refiner.blocks, refiner.tail
    ours = partial(convolutions, cells, partial(convolution.compiled, Workers(1)), *kernels)
    theirs = _in_onnx(refiner, cells)
    np.testing.assert_allclose(theirs(), ours(), atol=1e-3)
    seconds = best_in_turn(partial(best_seconds, repeats=1), [ours, theirs], 3)
    return {"refiner": name, "seconds": seconds[0], "seconds_in_onnx": seconds[1]}


def _in_onnx(refiner: Refiner, cells: np.ndarray) -> Callable[[], np.ndarray]:
    import onnxruntime
    from onnx import TensorProto, helper, numpy_helper

    nodes, weights, count = [], [], refiner.dimensions

    def node(kind: str, *inputs: str, **attributes: object) -> str:
        nodes.append(helper.make_node(kind, inputs, [name := f"x{len(nodes)}"], **attributes))
        return name

    def convolved(source: str, kernel: np.ndarray, rim: int) -> str:
        channels_first = kernel.transpose(-1, -2, *range(count))
        weights.append(numpy_helper.from_array(channels_first, name := f"w{len(weights)}"))
        return node("Conv", source, name, pads=[rim] * 2 * count)

    last = convolved("cells", refiner.head, 0)
    for first, second in refiner.blocks:
        last = node("Add", last, convolved(node("Relu", convolved(last, first, 0)), second, 1))
    last = convolved(last, refiner.tail, 1)
    given = np.ascontiguousarray(np.moveaxis(cells, -1, 0)[None])
    ends = [
        [helper.make_tensor_value_info(name, TensorProto.FLOAT, shape)]
        for name, shape in (("cells", given.shape), (last, None))
    ]
    graph = helper.make_graph(nodes, "refiner", *ends, weights)
    model = helper.make_model(graph, ir_version=8, opset_imports=[helper.make_opsetid("", 17)])
    options = onnxruntime.SessionOptions()
    options.intra_op_num_threads = 1
    session = onnxruntime.InferenceSession(model.SerializeToString(), options)
    return lambda: np.moveaxis(session.run(None, {"cells": given})[0][0], 0, -1)
