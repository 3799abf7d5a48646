"""Programs and files of a release keep working. Names may be added, but none changed or removed."""

import hashlib
import json
from pathlib import Path

import numpy as np
import pytest
import released

import astra_mars as am
from astra_mars import cli
from astra_mars.core.options import checked
from astra_mars.io.images.save import WRITERS
from astra_mars.io.scans.options import OPTIONS

DATA = Path(__file__).parent / "data"
IMAGES = DATA / "images_dae30c9"

# What the reference pages of dae30c9 name, beyond the signatures and flags.
MEMBERS = {
    "result": "image hu geometry settings history stopped corrections validation",
    "step": "iteration cost change seconds",
    "validation": "views error fbp_error",
    "run": "step image history result",
    "server": "geometry",
    "scan": "sinogram counts incident electronic_sigma weights water stripes corrections slices",
    "geometry": "beam angles channels pitch size pixel offset source_to_axis source_to_detector "
    "centre aspect spacing length_unit vectors views shape rows row_pitch row_offset roll slices "
    "elevation flipped",
    "model": "transforms thresholds record layers dimensions box patch",
    "image": "attenuation unit pixel path",
}
CHOICES = {
    "method": "mars st ep fbp fdk",
    "solver": "fast lalm",
    "device": "auto cpu cuda cuda:1",
    "solver_device": "auto cpu cuda",
    "operator": "fourier matrix astra footprint cuda",
    "kernel": "line strip linear distance_driven",
    "skip": "all frames repeat tilt shading air faults saturation hits levels views rings outliers "
    "blur",
}
SCAN_OPTIONS = (
    "beam angles angle_unit pitch axis offset source_to_axis source_to_detector vectors channels "
    "size pixel centre aspect spacing length_unit row_pitch row_offset roll elevation flipped "
    "incident weights flat dark electronic_sigma key layout readings beam_hardening bin rings skip "
    "water"
)
SUFFIXES = ".npy .tif .tiff .h5 .hdf5 .zarr .dcm .png"
MODELS = {  # recorded settings and checkpoints name them, so a name keeps its content
    "st": "50e692e4dc1b",
    "mars2": "9652704e51c4",
    "mars3": "9b40c9304ebb",
    "mars5": "e713360896b9",
    "mars7": "0f0eb9194260",
    "mars3-tuned": "6ef7b20eb4a3",
    "mars-2d": "720890d730ba",
    "mars-3d": "7edccafd8bc0",
    "mars-2d-v2": "2601a55ab2ac",
    "refiner-2d": "110e30f9ed48",
    "refiner-3d": "0c1830bfc0cd",
    "mars-2d-v3": "ad4fd8a2d769",
    "mars-3d-v2": "22ad20285ac4",
    "refiner-2d-v2": "9620b82895b5",
    "refiner-3d-v2": "53ff3a47c9ba",
}


@pytest.fixture(scope="module", params=["2c29bcb", "dae30c9"])
def release(request):
    return json.loads((DATA / f"released_{request.param}.json").read_text())


def test_public_names_stay(release):
    assert set(release["names"]) <= set(am.__all__) <= set(dir(am))
    for error in (am.volume.BadSlices, am.InputError, am.Cancelled):
        assert issubclass(error, am.MarsError)
    assert issubclass(am.InputError, ValueError)


def test_every_call_stays_valid(release):
    def by_position(arguments):
        return [key for key, (kind, _) in arguments.items() if kind.startswith("POSITIONAL")]

    for name, then in release["signatures"].items():
        now = released.signatures()[name]
        for key, (kind, default) in then.items():
            if (name, key) == ("Geometry", "flipped"):  # the default now depends on the beam
                cone = {"beam": "cone", "rows": 4, "source_to_axis": 400, "source_to_detector": 600}
                grid = {"channels": 8, "pitch": 1, "size": 4, "pixel": 1}
                assert am.Geometry(angles=[0, 2, 4], **cone, **grid).flipped is False
            elif kind != "VAR_KEYWORD":  # one that had to be given may gain a default
                assert now[key][0] == kind and default in (None, now[key][1]), (name, key)
        assert by_position(now)[: len(by_position(then))] == by_position(then), name
        added = (value for key, value in now.items() if key not in then)
        assert all(default or "VAR" in kind for kind, default in added), name


def test_flags_and_their_choices_stay(release):
    for command, flags in release["flags"].items():
        for flag, (count, choices) in flags.items():
            new_count, new_choices = released.flags()[command][flag]
            assert new_count == count, flag
            assert not new_choices or (choices and set(choices) <= set(new_choices)), flag


def test_plugin_options_stay(release):
    for algorithm, names in release["plugins"].items():
        assert set(names) <= set(released.plugins()[algorithm])


def test_stored_fields_stay(release):
    then, now = release["stored"], released.stored()
    assert (now["scan"], now["model"]) == (then["scan"], then["model"])  # both still version 1
    assert all(set(fields) <= set(now[name]) for name, fields in then.items())


def test_documented_members_stay():
    scan = am.load_scan(IMAGES / "slice.npz")
    server = am.Reconstructor(scan.geometry, method="ep", iterations=1)
    result = server(scan, validate=True)
    objects = {
        "result": result,
        "step": result.history[0],
        "validation": result.validation,
        "run": server.start(scan),
        "server": server,
        "scan": scan,
        "geometry": scan.geometry,
        "model": am.load_model("st"),
        "image": next(iter(am.load_images(IMAGES / "slice.h5"))),
    }
    for kind, names in MEMBERS.items():
        assert [name for name in names.split() if not hasattr(objects[kind], name)] == []


def test_documented_words_stay():
    for option, words in CHOICES.items():
        assert all(option in checked({option: word}) for word in words.split())
    assert set(SCAN_OPTIONS.split()) <= set(OPTIONS)
    assert set(SUFFIXES.split()) <= set(WRITERS)


def test_shipped_models_stay():
    folder = Path(am.__file__).parent / "model" / "pretrained"
    for name, digest in MODELS.items():
        assert hashlib.sha256((folder / f"{name}.npz").read_bytes()).hexdigest()[:12] == digest


@pytest.mark.parametrize("name", ["slice", "stack", "cone"])
def test_recorded_settings_still_give_their_image(name, tmp_path):
    scan, then, now = IMAGES / f"{name}.npz", IMAGES / f"{name}.h5", tmp_path / "now.npy"
    assert cli.main(["reconstruct", str(scan), "-o", str(now), "--settings", str(then)]) == 0
    image = np.squeeze([part.attenuation for part in am.load_images(then)])
    # The images themselves are 6 to 11 % from the truth.
    assert np.linalg.norm(np.load(now) - image) < 0.01 * np.linalg.norm(image)
