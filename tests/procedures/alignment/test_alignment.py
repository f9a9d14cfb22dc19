import numpy as np
import pytest

from aeflab.errors import ChipError, LimitError
from aeflab_procedures import Align, run


def offsets_pm(bench, truth, **settings):
    calibration = run(Align(**settings), bench, hold=True).calibration
    bench.wait(20.0)
    found = 1e3 * (truth.resonances_nm - calibration.channels[0].probe_nm)
    bench.make_safe()
    return found


@pytest.mark.parametrize(
    "aeflab_bench",
    [
        "high-q,rings=1,seed=1",
        "fdtd,rings=8,seed=3",
        "high-q,monitors=no,seed=4",
        "high-q,rings=2,rack=second,seed=5",
        "high-q,rings=3,ring3.offset_pm=1500,seed=0",
        "high-q,rings=3,ring2.offset_pm=-1500,seed=0",
    ],
    indirect=True,
)
def test_every_ring_ends_within_a_fifth_of_a_half_width_of_the_probe(aeflab_bench, aeflab_truth):
    assert np.abs(offsets_pm(aeflab_bench, aeflab_truth)).max() < 0.2e3 * aeflab_bench.chip.half_width_nm


@pytest.mark.aeflab("high-q", rings=3)
def test_the_probe_that_is_asked_for_is_kept_to_a_tenth_of_a_picometre(aeflab_bench):
    assert run(Align(probe_nm=1551.1234), aeflab_bench).calibration.channels[0].probe_nm == 1551.1234


@pytest.mark.parametrize(
    ("aeflab_bench", "settings", "message"),
    [
        ("high-q,rings=3,ring3.offset_pm=-3000", {}, "ring 3: its heater cannot reach ring"),
        ("high-q,rings=3", {"probe_nm": 1549.0}, "ring 1: its heater cannot reach the probe.*longer probe"),
        ("high-q,rings=3", {"probe_nm": 1553.2}, "ring 1: its heater cannot reach the probe.*shorter probe"),
        ("high-q,rings=3,dead_heater=2", {}, "ring 2: its heater .* does not move it"),
        ("high-q,rings=3,light=no", {}, "no light"),
        ("high-q,rings=3,light=no,monitors=no", {"probe_nm": 1551.0}, "no light"),
    ],
    indirect=["aeflab_bench"],
)
def test_a_chip_that_cannot_be_aligned_gets_its_cause_and_ends_safe(aeflab_bench, settings, message):
    with pytest.raises(ChipError, match=message):
        run(Align(**settings), aeflab_bench)


def test_a_probe_outside_the_lasers_range_is_refused_before_the_light_goes_on(aeflab_bench, aeflab_truth):
    with pytest.raises(LimitError, match="outside its range"):
        run(Align(probe_nm=1300.0), aeflab_bench)
    assert aeflab_truth.extremes.laser_dbm == -np.inf
    assert aeflab_truth.extremes.heater_v == 0


def test_a_search_that_misses_a_ring_on_a_warming_chip_does_not_blame_a_sound_heater(tmp_path):
    outcome = run(Align(), "sim:high-q,realism=typical,nominal=none,seed=44", out=tmp_path)
    assert outcome.calibration.step == "aligned"
    assert "Starting the search afresh" in (outcome.path / "run.log").read_text(encoding="utf-8")
