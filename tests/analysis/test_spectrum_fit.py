import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.ndimage import gaussian_filter1d

from aeflab.analysis.spectrum import fit_spectrum
from aeflab.errors import InputError
from support.spectra import TextbookRing, bragg, coupled_doublet, envelope, fano, measured, ripple

X = np.arange(1535.0, 1565.0, 0.004)
RING = TextbookRing.from_q(38_800, 25_800, fsr_nm=4.1)


@pytest.fixture
def rng():
    return np.random.default_rng(5)


def column(fit, name):
    return np.array([getattr(line, name) for line in fit.resonances])


@pytest.mark.parametrize(("port", "kind"), [("through", "dips"), ("drop", "peaks")])
@pytest.mark.parametrize("finesse", [3.5, 12, 60])
def test_every_line_is_found_under_an_envelope_and_ripple(rng, port, kind, finesse):
    q_loaded = finesse * 1550 / 4.1
    ring = TextbookRing.from_q(4 * q_loaded, q_loaded / 0.75, fsr_nm=4.1)
    fit = fit_spectrum(
        X, measured(getattr(ring, port)(X) * envelope(X, width_nm=25) * ripple(X, 0.008, 0.37), rng, 3e-3)
    )
    centres = ring.centres(X)
    assert fit.kind == kind
    assert column(fit, "wavelength_nm") == pytest.approx(centres, abs=0.03 * 1550 / q_loaded)
    assert column(fit, "q_loaded") == pytest.approx([ring.q_loaded(centre) for centre in centres], rel=0.04)
    assert fit.fsr_nm == pytest.approx(np.diff(centres).mean(), rel=1e-3)


@pytest.mark.parametrize(
    ("port", "step_nm", "floor"), [("through", 0.002, 1e-6), ("drop", 0.002, 1e-3), ("through", 0.025, 1e-2)]
)
def test_95_percent_intervals_cover_the_truth_about_95_times_in_100(rng, port, step_nm, floor):
    x, covered = np.arange(1548.0, 1552.0, step_nm), []
    for _ in range(150):
        ring = TextbookRing.from_q(38_800 * rng.uniform(0.9, 1.1), 25_800, 1550 + rng.normal(0, 0.25))
        (line,) = fit_spectrum(x, measured(getattr(ring, port)(x), rng, floor=floor), nominal_fsr_nm=8.29).resonances
        covered += [abs(line.wavelength_nm - ring.centre_nm) < line.wavelength_ci95_nm]
        covered += [abs(line.q_loaded - ring.q_loaded()) < line.q_loaded_ci95]
        covered += [abs(line.extinction_db - ring.extinction_db) < line.extinction_ci95_db] * (port == "through")
    assert 0.90 <= np.mean(covered) <= 0.99


def test_ripple_that_biases_a_fit_widens_its_interval(rng):
    fit = fit_spectrum(X, measured(RING.through(X) * ripple(X, 0.02, 0.45), rng))
    errors = np.abs(column(fit, "q_loaded") - [RING.q_loaded(centre) for centre in RING.centres(X)])
    assert errors.max() > 0.02 * RING.q_loaded()
    assert (errors < column(fit, "q_loaded_ci95")).all()


def test_a_32_db_dip_keeps_its_depth_and_one_in_the_noise_gives_a_bound(rng):
    ring, x = TextbookRing.from_q(1e6, 25_800), np.arange(1549.0, 1551.0, 0.001)
    (line,) = fit_spectrum(x, 1e-4 * measured(ring.through(x), rng)).resonances
    assert (line.extinction_db, line.flags) == (pytest.approx(ring.extinction_db, abs=0.05), ())
    assert line.curve(x[900:1100]) == pytest.approx(1e-4 * ring.through(x[900:1100]), rel=0.01)
    (line,) = fit_spectrum(x, measured(ring.through(x), rng, floor=0.03)).resonances
    assert "floor" in line.flags
    assert line.extinction_db < ring.extinction_db


@pytest.mark.parametrize("splitting_pm", [25, 60, 140])
def test_a_split_line_counts_once_with_its_splitting(rng, splitting_pm):
    centres = RING.centres(X)
    power = np.prod([coupled_doublet(X, centre, 0.02, splitting_pm / 1e3, 0.1) for centre in centres], axis=0)
    fit = fit_spectrum(X, measured(power * envelope(X), rng, 2e-3))
    assert column(fit, "wavelength_nm") == pytest.approx(centres, abs=1e-3)
    assert column(fit, "splitting_pm") == pytest.approx(splitting_pm, rel=0.05)
    assert column(fit, "linewidth_pm") == pytest.approx(20, rel=0.06)
    assert all("split" in line.flags for line in fit.resonances)


@pytest.mark.parametrize("q", [0.15, -0.5])
def test_a_fano_line_is_flagged_and_keeps_its_centre_and_width(rng, q):
    (line,) = fit_spectrum(X, measured(fano(X, 1550.0, 0.08, q), rng, 2e-3)).resonances
    assert "skewed" in line.flags
    assert (line.wavelength_nm, line.linewidth_pm) == (pytest.approx(1550.0, abs=5e-4), pytest.approx(80, rel=0.01))


def test_coarse_and_triangular_lines_are_flagged(rng):
    x = X[::15]
    assert {line.flags for line in fit_spectrum(x, measured(RING.through(x), rng)).resonances} == {("undersampled",)}
    # A ring that heats as the laser enters it drags its line along, and then lets go.
    dragged = np.where(X < 1550.0, np.clip((X - 1549.7) / 0.3, 0, 1), 0.0)
    (line,) = fit_spectrum(X, measured(1 - 0.8 * gaussian_filter1d(dragged, 2), rng)).resonances
    assert "poor" in line.flags


def test_two_mode_families_are_told_apart_even_where_they_cross(rng):
    other = TextbookRing.from_q(8000, 30_000, centre_nm=1550.15, fsr_nm=4.6)
    fit = fit_spectrum(X, measured(RING.through(X) * other.through(X) * envelope(X), rng, 1e-3))
    for family, ring in enumerate((RING, other), 1):
        members = column(fit, "family") == family
        assert column(fit, "wavelength_nm")[members] == pytest.approx(ring.centres(X), abs=2e-3)
        assert column(fit, "q_loaded")[members] == pytest.approx(ring.q_loaded(), rel=0.03)
    assert fit.fsr_nm == pytest.approx(4.1, rel=1e-3)


def test_a_missing_line_does_not_change_the_fsr(rng):
    power = np.where(np.abs(X - 1554.1) < 2.05, RING.through(X).max(), RING.through(X))
    fit = fit_spectrum(X, measured(power, rng))
    assert (len(fit.resonances), fit.fsr_nm) == (6, pytest.approx(4.1, rel=1e-3))


def test_the_peaks_of_two_unaligned_rings_are_no_fsr(rng):
    x = np.arange(1546.0, 1554.0, 0.002)
    power = TextbookRing.from_q(1e6, 25_800).drop(x) * TextbookRing.from_q(1e6, 25_800, 1550.8).drop(x)
    fit = fit_spectrum(x, measured(power, rng, floor=1e-3))
    assert (column(fit, "wavelength_nm"), fit.fsr_nm) == (pytest.approx([1550.0, 1550.8], abs=2e-3), None)


def glitches(rng):
    power = measured(envelope(X), rng, 1e-3)
    for place, length, factor in ((900, 1, 0.0), (2100, 2, 0.3), (3000, 1, 3.0), (5200, 9, 0.01), (6500, 999, 0.8)):
        power[place : place + length] *= factor
    return power


def dropouts(rng):
    power = measured(envelope(X) * ripple(X, 0.02, 0.8), rng, 0.01)
    for place in range(500, 7000, 900):
        power[place : place + rng.integers(3, 60)] *= rng.choice([0.0, 0.3, 0.7])
    return power


def test_dropouts_and_spikes_beside_lines_are_left_out_and_said_so(rng):
    power = measured(RING.through(X), rng)
    for place, length in zip(X.searchsorted(RING.centres(X)) + 60, (1, 2, 5, 20, 1, 40, 9), strict=True):
        power[place : place + length] *= 3.0 if length == 2 else 1e-6
    fit = fit_spectrum(X, power)
    assert column(fit, "q_loaded") == pytest.approx([RING.q_loaded(centre) for centre in RING.centres(X)], rel=0.005)
    assert "Left out 78 samples in dropouts" in fit.notes[0]


def test_the_ripple_of_bare_facets_is_fitted_with_the_dips(rng):
    ring = TextbookRing.from_q(150_000, 300_000, fsr_nm=1.3, buses=1)
    x = np.arange(1546.0, 1554.0, 0.001)
    fit = fit_spectrum(x, measured(ring.through(x) * ripple(x, 0.14, 0.11), rng, 2e-3))
    errors = np.abs(column(fit, "q_loaded") - [ring.q_loaded(centre) for centre in ring.centres(x)])
    # The first and last lines are within a period of the sweep's ends, where the ripple is known less well.
    assert errors[1:-1].max() < 0.01 * ring.q_loaded()
    assert (errors < column(fit, "q_loaded_ci95")).all()
    assert "period of 0.11 nm" in " ".join(fit.notes)
    near = np.abs(x - 1550.0) < 0.06
    assert fit.resonances[3].curve(x[near]) == pytest.approx((ring.through(x) * ripple(x, 0.14, 0.11))[near], abs=0.01)


def test_a_line_unlike_its_neighbours_stays_in_its_family(rng):
    centres = RING.centres(X)
    depths = np.where(np.arange(centres.size) == 3, 0.12, 0.9)
    power = np.prod([1 - depth / (1 + ((X - c) / 0.03) ** 2) for c, depth in zip(centres, depths, strict=True)], axis=0)
    assert column(fit_spectrum(X, measured(power, rng, 2e-3)), "family").tolist() == [1] * centres.size


NEGATIVES = {
    "bare facets": lambda rng: measured(envelope(X) * ripple(X, 0.14, 0.11), rng, 3e-3),
    "interpolated noise": lambda rng: np.interp(X, X[::8], measured(envelope(X[::8]), rng, 0.02)),
    "dropouts": dropouts,
    "grating's stop band": lambda rng: measured(envelope(X) * bragg(X, rng.uniform(1.0, 4.0)), rng, 2e-3),
    "grating's reflection": lambda rng: measured(1.003 - bragg(X, rng.uniform(1.0, 4.0)), rng, 2e-3),
    "lattice filter": lambda rng: measured(envelope(X) * (np.cos(X * 0.8) * np.cos(X * 1.6)) ** 2, rng, 2e-3),
    "interferometer": lambda rng: measured(envelope(X, width_nm=20) * np.cos(X * 1.1) ** 2, rng, 3e-3),
    "beating ripple": lambda rng: measured(envelope(X) * ripple(X, 0.08, 0.31) * ripple(X, 0.05, 0.83), rng),
    "envelope": lambda rng: measured(envelope(X, width_nm=12), rng, 1e-3),
    "dark": lambda rng: 1e-12 * rng.standard_normal(X.size),
    "clamped": lambda rng: np.maximum(rng.standard_normal(X.size) - 1.5, 0.0),
    "speckle": lambda rng: rng.exponential(size=X.size),
    "quantised": lambda rng: np.round(0.3 * rng.standard_normal(X.size)),
    "vibration": lambda rng: 1 + 0.2 * gaussian_filter1d(rng.standard_normal(X.size), 8),
    "flat": lambda rng: np.ones(X.size),
    "glitches": glitches,
}


@pytest.mark.parametrize("name", NEGATIVES)
def test_a_trace_with_no_ring_gives_nothing_and_says_why(rng, name):
    for _ in range(3):
        fit = fit_spectrum(X, NEGATIVES[name](rng))
        assert (fit.resonances, fit.fsr_nm, fit.kind) == ((), None, "none")
        assert {"interferometer": "interferometer", "dark": "no light"}.get(name, "No resonance") in fit.notes[-1]


def test_a_window_limits_the_lines_but_still_learns_the_fsr(rng):
    fit = fit_spectrum(X, measured(RING.through(X), rng), window_nm=(1549, 1551))
    assert (len(fit.resonances), fit.fsr_nm) == (1, pytest.approx(4.1, rel=1e-4))


@settings(max_examples=15)
@given(st.floats(-15, 6), st.randoms())
def test_neither_the_unit_nor_the_order_of_the_samples_matters(exponent, shuffler):
    x = np.arange(1549.0, 1551.0, 0.01)
    power = measured(RING.through(x), np.random.default_rng(0))
    order = np.random.default_rng(shuffler.randrange(99)).permutation(x.size)
    (line,) = fit_spectrum(np.append(x[order], 1550.0), np.append(power[order] * 10**exponent, np.nan)).resonances
    assert line.q_loaded == pytest.approx(fit_spectrum(x, power).resonances[0].q_loaded, rel=1e-6)


@pytest.mark.parametrize(
    ("x", "power", "options", "cause"),
    [
        (X, X[1:], {}, "one power for each"),
        (X[:5], X[:5], {}, "5 usable points"),
        (X * 1e-9, X, {}, "not light in nm"),
        (X, 10 * np.log10(RING.through(X)) - 5, {}, "as in dB"),
        (X, X, {"window_nm": (1.54, 1.56)}, "within the sweep"),
        (X, X, {"window_nm": (1560, 1540)}, "rising"),
        (X, X, {"kind": "dip"}, "'dips'"),
    ],
)
def test_wrong_arguments_are_refused_with_the_cause(x, power, options, cause):
    with pytest.raises(InputError, match=cause):
        fit_spectrum(x, power, **options)
