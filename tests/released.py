"""What a program can see of the package. `data/released_*.json` is this, as of each release."""

import argparse
import functools
import inspect
import json
import sys
import tempfile
from pathlib import Path

import astra
import h5py
import numpy as np
from small_stacks import stack

import astra_mars as am
from astra_mars import cli, plots

MEMBERS = {
    "Reconstructor": "__call__ start calibrate project linear_operator",
    "Scan": "from_astra slice line_integrals replace save",
    "Geometry": "from_astra replace",
    "Model": "residual_images save",
}


@functools.cache
def signatures():
    """Each argument's kind, and its default as text; None if it has none."""
    named = {name: getattr(am, name) for name in am.__all__}
    named |= {f"plots.{name}": getattr(plots, name) for name in plots.__all__}
    named |= {
        f"{owner}.{name}": getattr(named[owner], name)
        for owner, names in MEMBERS.items()
        for name in names.split()
    }
    return {
        name: {
            p.name: [p.kind.name, None if p.default is p.empty else _text(p.default)]
            for p in inspect.signature(value).parameters.values()
        }
        for name, value in named.items()
        if callable(value) and not (isinstance(value, type) and issubclass(value, Exception))
    }


def _text(default):
    return repr(default).split(" at 0x")[0]


@functools.cache
def flags():
    """For each command, each flag's number of values and its choices."""
    (commands,) = (a for a in cli.build_parser()._actions if a.nargs == argparse.PARSER)
    return {
        command: {
            flag: [action.nargs, list(action.choices or ())]
            for action in parser._actions
            for flag in action.option_strings
        }
        for command, parser in commands.choices.items()
    }


@functools.cache
def plugins():
    """The options that each algorithm's help lists."""
    am.register()
    tables = {
        name: astra.plugin.get_help(name).split("matter:")[1]
        for name in ("PWLS-MARS", "PWLS-ST", "PWLS-EP", "FBP-FAN")
    }
    return {
        name: [line.split()[0] for line in table.splitlines() if line[:1].isalpha()]
        for name, table in tables.items()
    }


@functools.cache
def stored():
    """The fields of each format, and the names of the recorded settings."""
    scan = stack(2)
    scan = scan.replace(weights=np.ones(scan.geometry.shape), water=0.02)
    fan = scan.geometry.replace(beam="fan-flat", source_to_axis=500, source_to_detector=600)
    result = am.reconstruct(scan.slice(0), iterations=1)
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        scan.replace(geometry=fan).save(folder / "scan.npz")
        am.load_model("mars3-tuned").save(folder / "model.npz")
        am.save_image(result, folder / "image.h5")
        try:
            stop = {"callback": lambda done, _: done > 0, "threads": 1}
            am.reconstruct_volume(scan, folder / "v.npy", method="fbp", **stop)
        except am.Cancelled:
            line = next(folder.glob("*/*.jsonl")).read_text().splitlines()[-1]
        with h5py.File(folder / "image.h5") as file:
            parts = file, file.attrs, file["image"].attrs, file["history"].dtype.names
            image = [name for part in parts for name in part]
        return {
            "scan": sorted(np.load(folder / "scan.npz")),
            "model": sorted(np.load(folder / "model.npz")),
            "image": sorted(image),
            "checkpoint": sorted(json.loads(line)),
            "settings": sorted(result.settings),
        }


if __name__ == "__main__":
    parts = signatures, flags, plugins, stored
    json.dump({"names": am.__all__} | {part.__name__: part() for part in parts}, sys.stdout)
