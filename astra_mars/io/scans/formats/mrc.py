"""An MRC stack, which is most often a tilt series with its angles in a file beside it."""

from ...arrays.mrc import pixel_size, tilt_angles
from ..recording import Recording, ScanFile


def read(source: ScanFile) -> Recording | None:
    if source.form != "MRC":
        return None
    found = Recording("MRC", source.arrays[""], angle_unit="degrees", layout="projections")
    found.bare = True
    if pixel := pixel_size(source.path):
        found.values |= {"pitch": pixel[0], "length_unit": "mm", "row_aspect": pixel[1] / pixel[0]}
    tables = (source.path.with_suffix(suffix) for suffix in (".tlt", ".rawtlt"))
    if table := next((path for path in tables if path.is_file()), None):
        found.values["angles"] = table
        found.files.append(table)
    elif (angles := tilt_angles(source.path)) is not None:
        found.values["angles"] = angles
    return found
