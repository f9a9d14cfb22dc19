import numpy as np
import pytest
from hypothesis import Phase, given, settings
from hypothesis import strategies as st

from aeflab.analysis.spectrum import fit_spectrum
from support.spectra import bragg, coupled_rings_drop, envelope, lorentzian, measured, ripple

X = np.arange(1545.0, 1555.0, 0.002)
SEEDS = st.integers(0, 2**32 - 1)


def background(rng):
    """A grating's roll-off of up to 25 dB, under one or two ripples."""
    power = envelope(X, rng.uniform(1545, 1555), rng.uniform(7, 40))
    for _ in range(rng.integers(3)):
        power = power * ripple(X, rng.uniform(0.002, 0.04), rng.uniform(0.15, 1.5), rng.uniform(0, 6))
    return power


def crowded(seed):
    """Two families that may cross, a cluster and a few strays, as (centre, width, share), and the trace they make."""
    rng, planted = np.random.default_rng(seed), []
    for _ in range(rng.integers(3)):
        width, share, fsr = rng.uniform(0.012, 0.05), rng.uniform(0.4, 0.97), rng.uniform(1.2, 2.0)
        planted += [(centre, width, share) for centre in np.arange(X[0] + rng.uniform(0.2, fsr), X[-1] - 0.2, fsr)]
    width, start = rng.uniform(0.012, 0.03), rng.uniform(1546, 1553)
    steps = rng.uniform(1.8, 4.0, rng.integers(2, 10))
    planted += [(start + width * step, width, rng.uniform(0.4, 0.9)) for step in np.cumsum(steps)]
    planted += [(rng.uniform(1545.3, 1554.7), rng.uniform(0.01, 0.08), rng.uniform(0.4, 0.99)) for _ in range(2)]
    parts = [share * lorentzian(X, centre, width) for centre, width, share in planted]
    shape = 1e-3 + np.sum(parts, axis=0) if rng.random() < 0.3 else np.prod([1 - part for part in parts], axis=0)
    return np.array(planted), measured(background(rng) * shape, rng, rng.uniform(1e-3, 1e-2))


def faults(seed):
    """The resonances dropped in silence, those invented, and the share that was fitted."""
    planted, power = crowded(seed)
    fit, dropped, fitted = fit_spectrum(X, power), [], 0
    for centre, width, _ in planted:
        # Two resonances within a linewidth of each other are one feature.
        blur = max(other_width for other, other_width, _ in planted if abs(other - centre) < other_width + width)
        is_fitted = any(
            abs(found.wavelength_nm - centre) < blur + 0.5e-3 * (found.splitting_pm or 0) for found in fit.resonances
        )
        fitted += is_fitted
        if not is_fitted and not any(e.window_nm[0] - blur < centre < e.window_nm[1] + blur for e in fit.unfitted):
            dropped.append(centre)
    invented = [
        found.wavelength_nm
        for found in fit.resonances
        if (np.abs(planted[:, 0] - found.wavelength_nm) > planted[:, 1] + 0.5e-3 * (found.splitting_pm or 0)).all()
    ]
    return dropped, invented, fitted / len(planted)


@settings(max_examples=12, deadline=None, derandomize=True, phases=[Phase.generate])
@given(SEEDS)
def test_every_deep_resonance_is_fitted_or_listed_and_none_is_invented(seed):
    dropped, invented, share_fitted = faults(seed)
    assert (dropped, invented) == ([], [])
    assert share_fitted > 0.6


@settings(max_examples=12, deadline=None, derandomize=True, phases=[Phase.generate])
@given(SEEDS)
def test_ripple_and_roll_off_alone_give_no_resonance(seed):
    rng = np.random.default_rng(seed)
    assert fit_spectrum(X, measured(background(rng), rng, rng.uniform(1e-3, 1e-2))).resonances == ()


@pytest.mark.parametrize("kind", ["dips", "peaks"])
def test_a_cluster_is_fitted_together_with_intervals_that_hold_the_truth(kind):
    x, held = np.arange(1549.8, 1550.3, 0.001), []
    centres, shares = 1550.0 + 0.01 * np.array([0, 2.1, 4.4, 6.3, 9.0]), (0.4, 0.7, 0.5, 0.8, 0.6)
    parts = [share * lorentzian(x, centre, 0.01) for centre, share in zip(centres, shares, strict=True)]
    power = np.prod([1 - part for part in parts], axis=0) if kind == "dips" else np.sum(parts, axis=0)
    for seed in range(10):
        fit = fit_spectrum(x, measured(power, np.random.default_rng(seed), floor=3e-3))
        for found, centre in zip(fit.resonances, centres, strict=True):
            held += [abs(found.wavelength_nm - centre) < found.wavelength_ci95_nm]
            held += [abs(found.linewidth_pm - 10.0) < found.linewidth_ci95_pm < 0.5]
    assert 0.88 <= np.mean(held) < 1.0
    near = np.abs(x - centres[2]) < 0.04
    assert fit.resonances[2].curve(x[near]) == pytest.approx(power[near], abs=0.005)


@pytest.mark.parametrize(("rings", "inner", "outer"), [(2, 0.02, 0.24), (3, 0.02, 0.3)])
@pytest.mark.parametrize("span_nm", [4.0, 13.0])
def test_a_flat_top_passband_gets_the_centre_and_width_of_its_half_height_points(rings, inner, outer, span_nm):
    x = np.arange(1550.0 - span_nm, 1550.0 + span_nm, 0.005)
    power = coupled_rings_drop(x, rings, inner, outer)
    band = x[(power > power.max() / 2) & (np.abs(x - 1550.0) < 4.0)]
    fit = fit_spectrum(x, measured(power, np.random.default_rng(0), 3e-3, 1e-4))
    found = fit.resonances[len(fit.resonances) // 2]
    assert (len(fit.resonances), fit.unfitted, "flat-top" in found.flags) == (1 if span_nm < 9 else 3, (), True)
    assert (found.wavelength_nm, found.linewidth_pm) == (
        pytest.approx(1550.0, abs=0.005),
        pytest.approx(1e3 * np.ptp(band), rel=0.03),
    )


def test_two_full_dips_that_overlap_are_told_apart_by_their_bottoms():
    power = (1 - 0.995 * lorentzian(X, 1550.0, 0.1)) * (1 - 0.99 * lorentzian(X, 1550.07, 0.1))
    fit = fit_spectrum(X, measured(power * ripple(X, 0.01, 0.4), np.random.default_rng(0), 5e-3))
    parts = [
        found.wavelength_nm + side * 0.5e-3 * (found.splitting_pm or 0)
        for found in fit.resonances
        for side in ((-1, 1) if found.splitting_pm else (0,))
    ]
    assert parts == pytest.approx([1550.0, 1550.07], abs=0.01)


def test_a_stop_band_and_fringes_are_listed_with_their_place_and_reason():
    rng = np.random.default_rng(0)
    grating = fit_spectrum(X, measured(bragg(X, 2.0), rng, 2e-3))
    band = max(grating.unfitted, key=lambda entry: entry.depth_db)
    assert (grating.resonances, band.wavelength_nm) == ((), pytest.approx(1550.0, abs=0.02))
    assert any(f"{band.wavelength_nm:.4f} nm" in note and band.reason in note for note in grating.notes)
    (run,) = fit_spectrum(X, measured(0.01 + np.cos(X * np.pi) ** 2, rng, 2e-3)).unfitted
    assert (run.count, "fringes" in run.reason) == (10, True)
