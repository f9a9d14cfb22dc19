import numpy as np
import pytest
from scipy.optimize import curve_fit, least_squares

from aeflab.analysis.resonance import fit_resonance
from aeflab.analysis.resonance.model import EXTRA_PARAMETERS, ResonanceModel
from aeflab.least_squares import by_differences, solve

VOLTS = np.linspace(-6.0, 6.0, 61)


def airy(x, centre, width, height, background, finesse=20.0):
    coefficient = 1 / np.sin(np.pi / (2 * finesse)) ** 2
    return background + height / (1 + coefficient * np.sin(np.pi * (x - centre) / (finesse * width)) ** 2)


@pytest.mark.parametrize("height", [2e-6, -1.5e-6])
def test_values_and_covariance_are_those_of_scipy(height):
    truth = (0.7, 2.0, height, 2e-6)
    readings = airy(VOLTS, *truth) + np.random.default_rng(0).normal(0, 2e-8, VOLTS.size)
    fit = fit_resonance(VOLTS, readings, finesse=20.0, dip=height < 0)
    values, covariance = curve_fit(lambda x, *p: airy(x, *p), VOLTS, readings, truth)
    sd = np.sqrt(np.diag(covariance))
    assert (np.abs([fit.centre, fit.width, fit.height, fit.background] - values) < 0.05 * sd).all()
    assert fit.covariance / np.outer(sd, sd) == pytest.approx(covariance / np.outer(sd, sd), abs=0.01)


def test_a_batch_holds_the_truth_as_often_as_its_errors_say_and_a_dead_scan_costs_only_itself():
    rng = np.random.default_rng(1)
    centres = rng.uniform(-3, 3, (20, 25))
    readings = airy(VOLTS, centres[..., None], 2.0, 1.0, 0.1) + rng.normal(0, 0.01, (20, 25, VOLTS.size))
    readings[0, 0], readings[1, :, 50:] = np.nan, np.nan
    fit = fit_resonance(VOLTS, readings, period=40.0, noise=0.01)
    assert np.argwhere(np.isnan(fit.centre)).tolist() == [[0, 0]]
    assert 0.92 < np.mean(np.abs(fit.centre - centres) < 2 * fit.sd("centre")) < 0.98
    assert np.nanmean(fit.chi_squared[2:]) == pytest.approx(VOLTS.size - 4, rel=0.03)


def test_one_flank_gives_a_peak_that_lies_outside_the_scan():
    readings = airy(VOLTS, 9.0, 5.0, 1e-3, 0.0, 80.0)
    fit = fit_resonance(VOLTS, readings, free=("centre", "width", "height"), finesse=80.0)
    assert (fit.centre, fit.width, fit.height) == pytest.approx((9.0, 5.0, 1e-3), rel=1e-6)


def test_a_held_parameter_stays_and_has_no_error():
    fit = fit_resonance(VOLTS, airy(VOLTS, 1.0, 2.0, 1.0, 0.0), free=("centre", "height"), width=2.2, finesse=20.0)
    assert (fit.width, fit.background, fit.sd("width")) == (2.2, 0.0, 0.0)
    assert fit.centre == pytest.approx(1.0, abs=0.01)


def test_a_resonance_that_its_own_light_moves_gives_its_lean():
    readings = airy(VOLTS, 0.0, 2.0, 3.0, 0.0)
    fit = fit_resonance(VOLTS + 0.2 * readings, readings, free=("centre", "width", "height", "lean"), finesse=20.0)
    assert (fit.centre, fit.values["lean"]) == pytest.approx((0.0, 0.2), abs=1e-6)


def test_a_misspelt_parameter_is_refused():
    with pytest.raises(ValueError, match="has no center"):
        fit_resonance(VOLTS, VOLTS, center=1.0)


@pytest.mark.parametrize("form", EXTRA_PARAMETERS)
@pytest.mark.parametrize("periodic", [{}, {"period": 9.0}, {"finesse": 9.0}])
def test_the_jacobian_is_that_of_finite_differences(form, periodic):
    model = ResonanceModel(VOLTS, form, pull=np.cos(VOLTS), **periodic)
    at = np.array([0.3, 0.2, 1.0, -0.7, 0.02, *[1.3, 0.2][: len(EXTRA_PARAMETERS[form])], 0.1])
    assert model(at)[1] == pytest.approx(by_differences(lambda p: model(p)[0])(at)[1], abs=1e-4)


@pytest.mark.parametrize("long_valleys", [False, True])
def test_the_solver_stops_at_a_bound_where_scipy_does(long_valleys):
    def rosenbrock(p):
        return np.stack([10 * (p[..., 1] - p[..., 0] ** 2), 1 - p[..., 0]], axis=-1)

    bounds = (np.array([-2.0, -2.0]), np.array([0.5, 2.0]))
    starts = np.array([[-1.2, 1.0], [0.0, 0.0], [0.4, -1.0]])
    found = solve(by_differences(rosenbrock), starts, bounds=bounds, long_valleys=long_valleys)
    assert found.parameters == pytest.approx(
        np.tile(least_squares(rosenbrock, starts[0], bounds=bounds).x, (3, 1)), abs=1e-3
    )
