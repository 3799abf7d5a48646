"""Programs and files of a release keep working. Names may be added, but none changed or removed."""

import json
from pathlib import Path

import pytest
import released

import astra_mars as am

RELEASE = json.loads((Path(__file__).parent / "data" / "released_dae30c9.json").read_text())
# It still means False for every released beam, which `test_poses.py` checks.
LEFT_TO_THE_BEAM = {("Geometry", "flipped"): "None"}


def test_public_names_stay():
    assert set(RELEASE["names"]) <= set(am.__all__) <= set(dir(am))
    assert issubclass(am.volume.BadSlices, am.MarsError)


@pytest.mark.parametrize("name", RELEASE["signatures"])
def test_every_call_stays_valid(name):
    then, now = RELEASE["signatures"][name], released.signatures()[name]
    named = {key: value for key, value in then.items() if value[0] != "VAR_KEYWORD"}
    for key, (kind, default) in named.items():
        assert now[key][0] == kind, key
        if default is not None:  # one that was required may have become optional
            assert now[key][1] == LEFT_TO_THE_BEAM.get((name, key), default), key

    def by_position(arguments):
        return [key for key, (kind, _) in arguments.items() if kind.startswith("POSITIONAL")]

    assert by_position(now)[: len(by_position(then))] == by_position(then)
    assert all(default or "VAR" in kind for key, (kind, default) in now.items() if key not in then)


def test_flags_and_their_choices_stay():
    now = released.flags()
    for command, flags in RELEASE["flags"].items():
        for flag, (count, choices) in flags.items():
            new_count, new_choices = now[command][flag]
            assert new_count == count, flag
            assert not new_choices or (choices and set(choices) <= set(new_choices)), flag


def test_plugin_options_stay():
    now = released.plugins()
    assert all(set(names) <= set(now[name]) for name, names in RELEASE["plugins"].items())


def test_stored_fields_stay():
    then, now = RELEASE["stored"], released.stored()
    assert (now["scan"], now["model"]) == (then["scan"], then["model"])  # both still version 1
    assert all(set(fields) <= set(now[name]) for name, fields in then.items())
