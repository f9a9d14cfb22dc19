import numpy as np
import pytest
from scipy.special import softmax

from aeflab.errors import InputError
from aeflab_procedures import Calibrate, Softmax, run
from support.calibrated import sample_rows


@pytest.mark.parametrize(
    ("aeflab_bench", "allowed"),
    [
        ("high-q,channels=2,topology=wdm,interference=yes,seed=21", 0.01),
        ("high-q,channels=2,topology=splitter,seed=22", 0.005),
    ],
    indirect=["aeflab_bench"],
)
def test_parallel_channels_share_a_row_of_any_length(aeflab_bench, aeflab_truth, allowed):
    calibration = run(Calibrate(), aeflab_bench).calibration
    assert aeflab_truth.max_rel_error(calibration) < allowed
    assert len(set(calibration.scales)) == len(calibration.channels)
    rows = sample_rows(12)
    rows[0, 1:], rows[1, 2:], rows[2] = -np.inf, -np.inf, 0.0
    rows[:2, :1] = 0.0
    outcome = run(Softmax(calibration=calibration, logits=rows), aeflab_bench)
    assert np.abs(outcome.probabilities - softmax(rows, axis=1)).max() < allowed


@pytest.mark.aeflab("high-q", channels=2, topology="shared", seed=23)
def test_a_shared_cascade_carries_the_logits_on_its_lasers(aeflab_bench, aeflab_truth):
    calibration = run(Calibrate(), aeflab_bench).calibration
    assert calibration.family == "identical"
    assert {ring.gain_v for ring in calibration.rings} == {0}
    assert calibration.channels[1].probe_nm - calibration.channels[0].probe_nm == pytest.approx(8.29, rel=0.01)
    # The paper's 10.9%, and half of a 0.8 pm laser step on a gain of 6.7 pm for each unit of control.
    assert 0.109 < aeflab_truth.max_rel_error(calibration) < 1.109 * np.exp(0.4 / 6.7) - 1 + 0.01
    row = np.array([0.0, -1.0, -2.5])
    found = run(Softmax(calibration=calibration, logits=row), aeflab_bench).probabilities
    assert found == pytest.approx(softmax(row), abs=0.06)
    with pytest.raises(InputError, match="Use the family 'identical'"):
        run(Calibrate(family="per-ring"), aeflab_bench)
