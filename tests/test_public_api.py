"""A program that was written against an earlier release keeps working: names, parameters and flags are only added."""

import json
import re
from importlib.metadata import entry_points
from pathlib import Path

import pytest

from support.public_api import breaks, describe, names_in

ROOT = Path(__file__).resolve().parents[1]
RELEASES = sorted((ROOT / "tests" / "samples").glob("public-api-*.json"))


@pytest.mark.parametrize("release", RELEASES, ids=lambda path: path.stem)
def test_no_name_parameter_or_flag_of_a_release_is_lost(release):
    old = json.loads(release.read_text(encoding="utf-8"))
    names = [name for name in old if re.fullmatch(r"[\w.]+:\w+", name)]
    assert len(names) > 120
    assert list(breaks(old, describe(names))) == []
    assert set(names) <= set(names_in(ROOT / "docs" / "api.md"))


def test_the_first_release_s_drivers_and_backends_keep_their_names():
    drivers = (
        "arroyo-5305 keithley-2400 keysight-8164b keysight-n7714a keysight-n774x keysight-n776x keysight-n777x qdac2 "
        "qontrol-q8iv santec-tsl570 stahl-hv thorlabs-pm thorlabs-ted4015"
    )
    assert set(drivers.split()) <= entry_points(group="aeflab.drivers").names
    assert {"visa", "sim", "replay"} <= entry_points(group="aeflab.backends").names


A, B = ["a", "POSITIONAL_OR_KEYWORD", True], ["b", "POSITIONAL_OR_KEYWORD", False]


@pytest.mark.parametrize(
    ("after", "found"),
    [
        ({"parameters": [A, B, ["c", "KEYWORD_ONLY", False]]}, []),
        ({"parameters": [A]}, ["f: b is gone"]),
        ({"parameters": [A, ["c", *B[1:]], B]}, ["f: b has moved"]),
        ({"parameters": [A, ["b", *A[1:]]]}, ["f: b is required"]),
        ({"parameters": [A, B], "required": ["zero"]}, ["f requires zero"]),
        (None, ["f is gone"]),
    ],
)
def test_the_comparison_allows_additions_and_nothing_else(after, found):
    assert list(breaks({"f": {"parameters": [A, B]}}, {"f": after})) == found
