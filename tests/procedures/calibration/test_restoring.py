import numpy as np
import pytest

from aeflab import open_run
from aeflab.errors import AbortedError, InputError, LimitError
from aeflab_procedures import Calibrate, Softmax, Track, continuation, run
from support.calibrated import calibration_of, sample_rows

DRIFTING = "sim:high-q,rings=5,seed=2,drift=typical"


def with_heater_off_by(calibration, ring, volts):
    """To the procedure, this is a chip whose ring has moved since it was calibrated."""
    return calibration.with_rings(heater_v=calibration.heaters_v + volts * (np.arange(len(calibration.rings)) == ring))


@pytest.mark.parametrize(("volts", "action"), [(0.0, "held"), (0.01, "trimmed"), (-0.15, "trimmed"), (-3.0, "trimmed")])
def test_a_restore_does_as_much_as_the_chip_needs(aeflab_bench, aeflab_truth, volts, action):
    moved = with_heater_off_by(calibration_of(), 3, volts)
    outcome = run(Softmax(calibration=moved, logits=sample_rows(2)), aeflab_bench)
    assert outcome.result["restored"] == action
    assert aeflab_truth.max_rel_error(outcome.calibration) < 0.005


@pytest.mark.aeflab("high-q", rings=5, seed=1)
def test_a_calibration_of_another_chip_is_refused_by_name_before_a_byte_is_sent(aeflab_bench, aeflab_faults):
    before = aeflab_faults.exchanges()
    with pytest.raises(InputError, match="for another chip"):
        run(Softmax(calibration=calibration_of(), logits=[0.0]), aeflab_bench)
    assert aeflab_faults.exchanges() == before


@pytest.mark.aeflab("high-q", rings=5, seed=1)
def test_another_chip_under_the_same_name_is_known_by_its_rings(aeflab_bench):
    renamed = calibration_of().changed(chip=aeflab_bench.chip.name)
    with pytest.raises(InputError, match=r"another chip, or the chip has changed: ring \d tunes by"):
        run(Softmax(calibration=renamed, logits=[0.0]), aeflab_bench)


def test_a_calibration_beyond_the_limits_moves_nothing(aeflab_bench, aeflab_truth):
    edited = calibration_of().with_rings(gain_v=[5.0] * 5)
    with pytest.raises(LimitError, match="outside the electrode limits"):
        run(Softmax(calibration=edited, logits=[0.0]), aeflab_bench)
    assert (aeflab_truth.extremes.heater_v, aeflab_truth.extremes.laser_dbm) == (0, -np.inf)


@pytest.mark.parametrize("step", ["aligned", "driven", "scaled"])
def test_a_stopped_calibration_goes_on_without_aligning_again(aeflab_bench, aeflab_truth, step):
    def on_event(topic, record):
        if topic == "calibration" and record.step == step:
            aeflab_bench.request_stop()

    with pytest.raises(AbortedError) as caught:
        run(Calibrate(family="identical"), aeflab_bench, on_event=on_event)
    assert open_run(caught.value.run).status == "aborted"
    aeflab_bench.clear_stop()
    finished = run(continuation(caught.value.run), aeflab_bench)
    assert "before" not in finished.trace_names()
    assert aeflab_truth.max_rel_error(finished.calibration) < 0.115
    with pytest.raises(InputError, match="nothing left to do"):
        continuation(finished)


@pytest.mark.parametrize("aeflab_bench", [DRIFTING.removeprefix("sim:")], indirect=True)
def test_tracking_holds_a_drifting_chip_and_knows_how_well(aeflab_bench, aeflab_truth):
    true_errors = []

    def on_event(topic, record):
        if topic == "resting":
            true_errors.append(aeflab_truth.max_rel_error(record, live=True))

    result = run(Track(calibration=calibration_of(DRIFTING), duration_s=600), aeflab_bench, on_event=on_event).result
    assert max(true_errors) < 0.0075
    assert result["worst_max_rel_error"] == pytest.approx(max(true_errors), abs=0.002)
    assert result["trimming_fraction"] < 0.1
    assert result["realignments"] == 0
