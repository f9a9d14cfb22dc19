"""Keywords that an editor can show, and results with typed attributes."""

import inspect
import math
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pytest

from aeflab.arrays import FloatArray
from aeflab.errors import InputError
from aeflab_procedures import BenchProcedure, Calibrate, run
from aeflab_procedures.framework import parameters
from aeflab_procedures.framework.base import title_of


@dataclass(frozen=True)
class Part:
    error: float


@dataclass(frozen=True)
class Found:
    parts: tuple[Part, ...]
    levels_v: FloatArray
    file: Path | None
    bench_seconds: float = 0.0
    total_bench_seconds: float = 0.0


@parameters.keywords
class SoakTheChip(BenchProcedure):
    Result = Found
    tolerance: parameters.Number = parameters.fraction("Tolerance", 0.01, 0.0, 1.0)

    def measure(self, session):
        session.bench.wait(2.0)
        session.settle_stage()
        session.record(Found((Part(self.tolerance), Part(math.nan)), np.array([1.0, np.nan]), Path("a")), extra=1)


def test_the_signature_shows_every_parameter_with_its_default_and_type():
    tolerance = inspect.signature(SoakTheChip).parameters["tolerance"]
    assert (tolerance.default, tolerance.annotation, tolerance.kind) == (0.01, float, tolerance.KEYWORD_ONLY)
    assert set(inspect.signature(Calibrate).parameters) == set(Calibrate().parameter_objects())


def test_a_result_comes_back_in_its_own_types_and_as_a_dict(tmp_path):
    done = run(SoakTheChip(tolerance="0.7 %"), "sim:high-q,rings=1", out=tmp_path)
    values = done.values
    assert (values.parts[0], values.file, done.result["parts"][1]) == (Part(0.007), Path("a"), {"error": None})
    assert np.isnan([values.parts[1].error, values.levels_v[1]]).all()
    assert values.bench_seconds == pytest.approx(2.0, abs=0.2)
    assert values.total_bench_seconds > values.bench_seconds + 20


@pytest.mark.parametrize("text", ["120%", "x%", "nan%"])
def test_a_percentage_is_held_to_the_bounds_of_its_fraction(text):
    with pytest.raises(InputError, match="Tolerance"):
        SoakTheChip(tolerance=text)


def test_a_title_is_a_procedure_s_own_or_comes_from_its_name():
    titled = type("Titled", (SoakTheChip,), {"TITLE": "Soak"})
    assert [title_of(kind) for kind in (SoakTheChip, titled, type("SoakAB", (titled,), {}))] == [
        "Soak the chip",
        "Soak",
        "Soak AB",
    ]
