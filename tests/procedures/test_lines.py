import numpy as np
import pytest
from aeflab.analysis.calibration.resonance import fit_line, peak_position
from hypothesis import given
from hypothesis import strategies as st

from aeflab.analysis.calibration.drive import balanced_sides
from aeflab.model.design import design_cascade


def airy(x, centre, period, coefficient):
    return 1 / (1 + coefficient * np.sin(np.pi * (x - centre) / period) ** 2)


@given(st.floats(-2.5, 4.5), st.floats(100, 1e5))
def test_a_peak_is_located_even_from_its_far_tail(centre, coefficient):
    x = np.linspace(0, 2.4, 13)
    assert peak_position(x, airy(x, centre, 8.29, coefficient), 8.29) == pytest.approx(centre, abs=1e-6)


def test_a_line_fits_intervals_cover_the_truth_as_often_as_they_say():
    rng, volts, scores = np.random.default_rng(0), np.linspace(-10, 10, 24), []
    for _ in range(200):
        centre, steepness = rng.uniform(-14, 14), rng.uniform(0.15, 0.35)
        power = 1e-4 / (1 + (steepness * (volts - centre)) ** 2) * (1 + 3e-4 * rng.normal(size=24))
        fit = fit_line(volts, power, np.inf, 1e-12, start=(0.0, 0.3), free_width=True)
        scores += [(fit.centre - centre) / fit.centre_sd, (fit.steepness - steepness) / fit.steepness_sd]
    assert 0.9 < np.mean(np.abs(scores) < 2.08) < 0.99


def test_identical_rings_are_shared_evenly_between_the_two_flanks_unless_a_heater_forbids_it():
    design, widths = design_cascade(10, 8.0, "identical"), np.full(10, 30.0)
    assert balanced_sides(design, widths, [0] * 10).sum() == 0
    assert balanced_sides(design, widths, [1] * 7 + [0] * 3).tolist() == [1] * 7 + [-1] * 3
