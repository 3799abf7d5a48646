"""Tables of angles and TOML files, as spreadsheets and people write them."""

import csv

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from synthetic_scans import line_integrals, scanner

import astra_mars as am
from astra_mars.io.scans.angles import from_table

DEGREES = np.arange(12) * 15.5
REMARKS = st.text('ab1 ,;|\t\n"#%', max_size=8)


@settings(max_examples=60)
@given(
    st.lists(REMARKS, min_size=12, max_size=12),
    st.sampled_from(",;\t"),
    st.sampled_from([csv.QUOTE_ALL, csv.QUOTE_NONNUMERIC]),
    st.permutations(range(3)),
)
def test_whatever_a_csv_writer_quotes_is_one_cell(tmp_path_factory, remarks, mark, quoting, order):
    rows = [
        ("view", 'angle,\n"set" (deg)', "remark"),
        *zip(range(12), DEGREES.tolist(), remarks, strict=True),
    ]
    with open(path := tmp_path_factory.getbasetemp() / "a.csv", "w", newline="") as file:
        csv.writer(file, delimiter=mark, quoting=quoting).writerows(
            [r[i] for i in order] for r in rows
        )
    angles, unit = from_table(path)
    assert (angles.tolist(), unit) == (DEGREES.tolist(), "degrees")


@pytest.mark.parametrize(
    "text",
    [
        "angle,remark\n0\n15.5,shaken\n31,\n",
        "angle,stage (°C),exposure\n0,20.1,1\n15.5,20.3,\n31,20.2,2\n",
        "```csv\nview,angle,remark\n0,0,a\tb;c\n1,15.5,d\n2,31,e\n```",
        '# a 5" sample, "wet\n0\n15.5\n31\n# or dry"\n',
        "view,angle,exposure,file\n-,-,[ms],\n0,0,20.1,a\n1,15.5,20.3,b\n2,31,20.2,c\n",
        "Angles,of the pin,May\nview,exposure,angle\n0,20.1,0\n1,20.3,15.5\n2,20.2,31\n",
        'file angle\n"my view 1.tif" 0\n"my view 2.tif" 15.5\n"my view 3.tif" 31',
    ],
)
def test_other_columns_do_not_matter(tmp_path, text):
    (tmp_path / "a.csv").write_text(text, encoding="utf-8")
    assert from_table(tmp_path / "a.csv")[0].tolist() == [0, 15.5, 31]


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ('angle,note\n0,"two\nlines"\n,none\n31,x\n46,y', "line 4"),
        ("view,angle\n0,\n1,\n2,", "empty column"),
        ("0.5\n15,5\n31.5", "line 2"),
        ("angle\n(45)\n0\n45\n90", "line 2"),
        ("angle,time\n0,1\n#REF!,2\n45,3\n90,5", "line 3"),
        ("0\n#DIV/0!\n45\n90", "line 2"),
    ],
)
def test_a_bad_cell_is_named_by_its_line(tmp_path, text, words):
    (tmp_path / "a.csv").write_text(text)
    with pytest.raises(am.InputError, match=words):
        from_table(tmp_path / "a.csv")


@pytest.fixture
def load(tmp_path):
    np.save(tmp_path / "a.npy", line_integrals(scanner(views=20, channels=32)))

    def load(toml, **options):
        options = {"angles": "0:180", "offset": 0} | options
        if toml:
            (tmp_path / "a.toml").write_text("\n".join(f"{k} = {v!r}" for k, v in options.items()))
            options = {"geometry": tmp_path / "a.toml"}
        return am.load_scan(tmp_path / "a.npy", **options)

    return load


@pytest.mark.parametrize("toml", [False, True])
def test_text_means_what_it_does_in_a_flag(load, toml):
    for size, pair in (("24", (24, 24)), ("16x24", (16, 24)), (" 16 X 24 ", (16, 24))):
        geometry = load(toml, size=size, pitch="0.5", beam=" Parallel", bin="1").geometry
        assert (geometry.size, geometry.pitch) == (pair, 0.5)
    for name in ("angles", "flat", "weights", "size", "key"):
        with pytest.raises(am.InputError, match=f"{name}: expected a value"):
            load(toml, **{name: ""})
    with pytest.raises(am.InputError, match="400x512"):
        load(toml, size="large")
