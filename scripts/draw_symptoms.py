"""Draw the pictures of docs/symptoms.md: each artifact in plain FBP, beside our image."""

import argparse
import tempfile
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import beam_scans as beams
import numpy as np
from PIL import Image

import astra_mars as am

SIDE, ROWS, VIEWS = 96, 8, 144
SCANNER = beams.scanner("parallel", side=SIDE, views=VIEWS)
HALF_TURN = SCANNER.replace(angles=SCANNER.angles / 2)
BODY = beams.body(radii=(2.0, 1.6))
WINDOW = np.array([0, 2 * BODY[0].attenuation])  # at black and at white


class Symptom(NamedTuple):
    counts: np.ndarray
    geometry: am.Geometry = HALF_TURN
    cure: dict[str, Any] | None = None  # options of `load_scan`, or align
    beam: float = beams.BEAM
    window: Any = WINDOW


def integrals(geometry: am.Geometry = HALF_TURN, parts: Any = BODY) -> np.ndarray:
    return beams.chords(geometry, parts, ROWS)


def light(geometry: am.Geometry = HALF_TURN, parts: Any = BODY) -> np.ndarray:
    return beams.in_cells(np.exp(-integrals(geometry, parts)))


def noise() -> Symptom:
    return Symptom(beams.photons(light(), beam=300), beam=300)


def sparse() -> Symptom:
    few = HALF_TURN.replace(angles=HALF_TURN.angles[::9])
    return Symptom(beams.photons(light(few)), few)


def limited() -> Symptom:
    arc = HALF_TURN.replace(angles=HALF_TURN.angles * 2 / 3)
    return Symptom(beams.photons(light(arc)), arc)


def centre() -> Symptom:
    return Symptom(beams.photons(light(SCANNER.replace(offset=3))), SCANNER, {"axis": "auto"})


def motion() -> Symptom:
    shifts = np.random.default_rng(0).normal(0, 1.5, VIEWS)
    views = [
        light(HALF_TURN.replace(angles=[angle], offset=shift))
        for angle, shift in zip(HALF_TURN.angles, shifts, strict=True)
    ]
    return Symptom(beams.photons(np.concatenate(views, 1)), cure={"align": True})


def rings() -> Symptom:
    random, cells = np.random.default_rng(0), (ROWS, 1, SCANNER.channels)
    gains = 1 + random.normal(0, 0.1, cells) * (random.random(cells) < 0.12)
    return Symptom(beams.photons(light(SCANNER) * gains), SCANNER)


def zingers() -> Symptom:
    counts = beams.photons(light())
    return Symptom(counts + 3 * beams.BEAM * (np.random.default_rng(0).random(counts.shape) < 1e-3))


def interior() -> Symptom:
    wide = [BODY[0]._replace(radii=(3.4, 3.0, 100)), *BODY[1:]]
    return Symptom(beams.photons(light(parts=wide)))


def hardening() -> Symptom:
    passed = beams.in_cells(beams.hardened(2 * integrals()))
    return Symptom(beams.photons(passed), cure={"beam_hardening": "auto"}, window=(0.55, 1.3))


def scatter() -> Symptom:
    return Symptom(beams.photons(beams.scattered(light(), 0.12)), cure={"scatter": "auto"})


def metal() -> Symptom:
    passed = beams.in_cells(beams.hardened(integrals(parts=BODY + beams.pins())))
    return Symptom(beams.photons(passed))


def phase() -> Symptom:
    faint, ratio, energy, distance = 0.02, 1500, 20, 2000
    waves = beams.propagated(faint * integrals(), beams.PIXEL / 2, ratio, energy, distance)
    cure = {"delta_beta": ratio, "energy": energy, "propagation": distance}
    counts = beams.photons(beams.in_cells(waves), beam=1e6)
    return Symptom(counts, cure=cure, beam=1e6, window=faint * WINDOW)


SYMPTOMS: dict[str, Callable[[], Symptom]] = {
    make.__name__: make
    for make in (
        *(noise, sparse, limited, centre, motion, interior),
        *(rings, zingers, hardening, scatter, metal, phase),
    )
}


def before_and_after(symptom: Symptom) -> tuple[np.ndarray, np.ndarray]:
    """The middle slice by FBP with no correction, and by the default method with the cure."""
    g, middle, cure = symptom.geometry, ROWS // 2, dict(symptom.cure or {})
    align = cure.pop("align", False)
    raw = am.Scan(g, counts=symptom.counts, incident=symptom.beam)
    plain = am.Scan(g, raw.line_integrals()[middle])
    with tempfile.TemporaryDirectory() as folder:
        raw.save(path := Path(folder, "scan.npz"))
        scan = am.load_scan(path, **cure)
    before = am.reconstruct(plain, method="fbp", filter="shepp-logan", skip="all").image
    return before, am.reconstruct(am.align(scan) if align else scan).image[middle]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", help=f"some of {', '.join(SYMPTOMS)} (default: all)")
    parser.add_argument("-o", "--output", type=Path, default=Path("docs"))
    args = parser.parse_args()
    warnings.simplefilter("ignore", am.MarsWarning)  # each scan is flawed on purpose
    for name in args.names or SYMPTOMS:
        symptom = SYMPTOMS[name]()
        levels = np.interp(np.hstack(before_and_after(symptom)), symptom.window, (0, 255))
        picture = Image.fromarray(levels.round().astype(np.uint8))
        larger = picture.resize((4 * SIDE, 2 * SIDE), Image.Resampling.LANCZOS)
        larger.save(args.output / f"symptom_{name}.png", optimize=True)


if __name__ == "__main__":
    main()
