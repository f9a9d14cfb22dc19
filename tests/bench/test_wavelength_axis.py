import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.constants import c

from aeflab import open_bench
from aeflab.analysis.spectrum import fit_spectrum
from aeflab.bench.control.wavelength_axis import AxisError, from_fringes
from aeflab.errors import InstrumentError
from aeflab_sim import truth
from support.benches import virtual

SCOPE = "rack=scope,rings=1,offset_sigma_pm=0"


def swept(spec, start_nm=1549.0, stop_nm=1551.0, **sections):
    with open_bench(virtual(spec, **sections)) as bench:
        bench.light.set_power_dbm(5.0)
        sweep = bench.sweep(start_nm, stop_nm, 0.002, ["output"])
    (found,) = fit_spectrum(sweep.wavelength_nm, sweep.port_w("output"), kind="peaks").resonances
    return sweep, found


@pytest.fixture(scope="module")
def metered():
    """The same ring on a laser that logs its wavelengths."""
    return swept("rings=1,offset_sigma_pm=0,tec=none")[1]


@pytest.mark.parametrize(
    ("spec", "source"),
    [
        ("", "interferometer"),
        ("laser=exfo-t100s", "interferometer"),
        ("laser=santec-tsl550,meter=ni-daqmx", "interferometer"),
        ("laser=santec-tsl550,meter=ni-daqmx,interferometer=no,sweep_pulses=yes", "pulse train"),
        ("laser=santec-tsl550,meter=ni-daqmx,interferometer=no", "laser log"),
        ("interferometer=no,speed_ripple=0", "start trigger"),
        ("laser=santec-tsl570,interferometer=no,speed_ripple=0", "start trigger"),
    ],
)
def test_each_kind_of_axis_gives_q_within_a_percent_and_says_what_it_is(metered, spec, source):
    sweep, found = swept(f"{SCOPE},{spec}")
    assert sweep.axis.source == source
    assert found.q_loaded == pytest.approx(metered.q_loaded, rel=0.01)
    assert found.wavelength_nm == pytest.approx(metered.wavelength_nm, abs=0.01)
    if source in ("interferometer", "pulse train"):
        assert sweep.axis.speed_ripple == pytest.approx(0.1, abs=0.02)


def test_a_start_trigger_alone_lets_the_ripple_into_q_and_says_so(metered):
    errors = []
    for start_nm in (1549.0, 1549.3):
        sweep, found = swept(f"{SCOPE},interferometer=no", start_nm)
        errors.append(abs(found.q_loaded / metered.q_loaded - 1))
    assert max(errors) > 0.03
    assert "goes into Q unseen" in sweep.axis.description


@pytest.mark.parametrize("spec", [SCOPE, "rings=1,offset_sigma_pm=0,tec=none"])
def test_a_reference_line_takes_out_the_lasers_offset(spec):
    config = virtual(f"{spec},reference_line=yes,laser_offset_pm=30")
    line_nm = config.chip.reference_line.wavelength_nm
    with open_bench(config) as bench:
        bench.light.set_power_dbm(5.0)
        sweep = bench.sweep(min(line_nm, 1550) - 0.5, max(line_nm, 1550) + 0.5, 0.002, ["output"])
        true_nm = float(np.ravel(truth.true_resonances_nm(bench.backend))[0])
    found_nm = min(
        (each.wavelength_nm for each in fit_spectrum(sweep.wavelength_nm, sweep.power_w[:, 0]).resonances),
        key=lambda nm: abs(nm - 1550),
    )
    assert abs(sweep.axis.shift_pm) > 3
    assert found_nm == pytest.approx(true_nm, abs=0.001)
    assert sweep.wavelength_nm - sweep.laser_nm == pytest.approx(sweep.axis.shift_pm / 1e3)


@pytest.mark.parametrize(
    ("spec", "cause"),
    [
        ("trigger_cables=no", "trigger"),
        ("meter=ni-daqmx,trigger_cables=no", "trigger"),
        ("disconnected=scope/2", "the interferometer on scope/2 shows no"),
        ("photodiode_gain_ratio=100", "clipped"),
    ],
)
def test_a_sweep_that_has_no_axis_names_the_cause(spec, cause):
    with pytest.raises(InstrumentError, match=cause):
        swept(f"{SCOPE},{spec}")


def fringes(rng, ripple, points_per_fringe, fsr_hz=1e9):
    """A Mach-Zehnder's output, from cos(2 pi f / FSR), as a laser goes from 1550 to 1552 nm in a second and stops."""
    times_s = np.linspace(0, 1.15, int(290 * points_per_fringe))
    moving_s, phase = np.minimum(times_s, 1.0), rng.uniform(0, 2 * np.pi)
    true_nm = 1550 + 2 * (moving_s + ripple / 19 * (np.sin(19 * moving_s + phase) - np.sin(phase)))
    envelope = 1 + 0.3 * np.sin(3 * times_s)
    signal = envelope * (1 + 0.8 * np.cos(2 * np.pi * c / (true_nm * 1e-9) / fsr_hz + rng.uniform(0, 7)))
    return times_s, signal + 0.01 * rng.standard_normal(len(times_s)), true_nm


SWEEP = {"span_nm": (1550.0, 1552.0), "speed_nm_per_s": 2.0, "triggered": True}


@settings(max_examples=25, deadline=None, derandomize=True)
@given(st.integers(0, 2**32), st.floats(0, 0.2), st.floats(6, 60))
def test_fringes_give_back_every_50_pm_of_an_uneven_sweep_within_a_percent(seed, ripple, points_per_fringe):
    times_s, signal, true_nm = fringes(np.random.default_rng(seed), ripple, points_per_fringe)
    found_nm = from_fringes(times_s, signal, fsr_mhz=1000, **SWEEP).wavelength_nm(times_s)
    marks = np.searchsorted(times_s, np.arange(0.025, 0.95, 0.025))
    assert np.diff(found_nm[marks]) == pytest.approx(np.diff(true_nm[marks]), rel=0.01)
    assert found_nm[marks] == pytest.approx(true_nm[marks], abs=0.002)


def test_a_wrong_fringe_spacing_or_a_gap_in_the_fringes_is_refused():
    times_s, signal, _ = fringes(np.random.default_rng(0), 0.1, 12)
    with pytest.raises(AxisError, match="its fsr_mhz is 500"):
        from_fringes(times_s, signal, fsr_mhz=500, **SWEEP)
    signal[1500:1530] = signal[1500]
    with pytest.raises(AxisError, match="missing"):
        from_fringes(times_s, signal, fsr_mhz=1000, **SWEEP)
