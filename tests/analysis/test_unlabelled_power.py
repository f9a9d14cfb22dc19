import numpy as np
import pytest

from aeflab.analysis.saved_sweeps import FitOptions, fit_file
from support.spectra import TextbookRing, envelope, measured

X = np.arange(1544.0, 1556.0, 0.01)
RING, BROAD = TextbookRing.from_q(60_000, 12_000, fsr_nm=4.1), TextbookRing.from_q(6000, 1600, fsr_nm=4.1)


def saved(tmp_path, power, scale, header=""):
    readings = scale(measured(power * envelope(X), np.random.default_rng(2), 2e-3))
    np.savetxt(tmp_path / "a.csv", np.c_[X, readings], delimiter=",", header=header)
    return tmp_path / "a.csv"


@pytest.mark.parametrize(
    ("ring", "port", "scale", "header", "unit"),
    [
        (RING, "through", lambda power: 10 * np.log10(power) + 25, "", "dB"),
        (RING, "drop", lambda power: 10 * np.log10(power) + 40, "", "dB"),
        (RING, "through", lambda power: 8 - 10 * np.log10(power), "", "loss-dB"),
        (RING, "through", lambda power: 8 - 10 * np.log10(power), "nm,Channel 1 (dB)", "loss-dB"),
        (RING, "through", lambda power: 20 * power, "", "linear"),
        (BROAD, "drop", lambda power: 8 * power, "", "linear"),
    ],
)
def test_the_shape_of_the_lines_gives_the_scale_of_positive_readings(tmp_path, ring, port, scale, header, unit):
    result = fit_file(saved(tmp_path, getattr(ring, port)(X), scale, header))
    assert result.spectrum.unit == unit
    assert result.fit.resonances[1].q_loaded == pytest.approx(ring.q_loaded(), rel=0.02)
    assert ("shape of its resonances" in " ".join(result.notes)) == (unit != "linear")


def test_a_given_unit_is_never_overruled(tmp_path):
    path = saved(tmp_path, RING.through(X), lambda power: 8 - 10 * np.log10(power))
    assert fit_file(path, FitOptions(power_unit="linear")).fit.kind == "peaks"
