from pathlib import Path

import numpy as np
import pytest

from aeflab import open_bench
from aeflab.errors import ChipError, InputError
from aeflab_procedures.manual.control import ManualControl, SweepRange
from aeflab_procedures.manual.naming import name_resonances
from aeflab_procedures.manual.point import Knob, load_point
from aeflab_procedures.manual.transfer import measure_transfer
from aeflab_sim.truth import true_resonances_nm, true_transfer

SAMPLE = Path(__file__).parents[1] / "samples" / "operating-point-1.yaml"


@pytest.fixture
def manual():
    with open_bench("sim:high-q,rings=2") as bench:
        yield ManualControl(bench)


def test_the_stored_operating_point_still_loads_and_drives_the_bench(manual):
    point = load_point(SAMPLE)
    manual.limits.check(point)
    manual.turn(point)
    found = manual.read_back()
    assert found.electrodes_v == pytest.approx([4.7762 - 4 * 1.196, -9.4033 + 4 * 2.3507], abs=1e-4)
    assert (found.wavelengths_nm, found.lit) == (pytest.approx([1551.0512], abs=1e-6), (False,))


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("format: 1", "format: 2", "Upgrade aeflab"),
        ("8.3432", "13", "heater of ring 1: 13 V is outside"),
        ("2.3507", "2.5", "ring 2.*outside"),
        ("8.3432", ".nan", "line 6"),
        ("[4.0]", "[9.0]", "control level"),
        ("8.3432, ", "", "same number"),
        ("heater_v", "heaters", "neither an operating point nor a calibration"),
    ],
)
def test_a_wrong_operating_point_names_its_fault(manual, tmp_path, old, new, message):
    (tmp_path / "point.yaml").write_text(SAMPLE.read_text("utf-8").replace(old, new), "utf-8")
    with pytest.raises(InputError, match=message):
        manual.limits.check(load_point(tmp_path / "point.yaml"))


def test_the_quick_transfer_is_the_chips_true_one_and_leaves_the_knobs_in_force(manual, calibration_run):
    with pytest.raises(ChipError, match="light is off"):
        measure_transfer(manual, print)
    manual.restore(calibration_run.calibration, lambda topic, record: None)
    point = manual.point
    (transfer,) = measure_transfer(manual, print)
    levels_v = point.electrodes_v(transfer.control[:, np.newaxis])
    true = true_transfer(
        manual.bench.backend,
        channel=0,
        wavelengths_nm=point.probe_nm[0],
        heaters_v=point.heater_v,
        electrodes_v=levels_v,
    )
    assert transfer.transmission == pytest.approx(true, rel=0.005)
    assert manual.read_back().electrodes_v == pytest.approx(point.electrodes_v(point.control[0]), abs=1e-4)


@pytest.mark.parametrize(
    "options", ["seed=1", "seed=2", "seed=3,channels=2,topology=wdm", "channels=2,topology=splitter"]
)
def test_each_named_line_is_that_rings_true_resonance(options):
    with open_bench(f"sim:high-q,rings=3,{options}") as bench:
        sweep = ManualControl(bench).sweep(SweepRange(1548.0, 1556.0, 0.002), print)
        true_nm = true_resonances_nm(bench.backend)
        lines = [line for line in name_resonances(bench.chip, sweep, sweep.ports) if line.name != "cascade"]
    assert len({line.name for line in lines}) >= 2 * len(bench.chip.channels)
    for line in lines:
        assert line.resonance.wavelength_nm == pytest.approx(true_nm[int(line.name.split()[1]) - 1], abs=0.004)


def test_channels_that_share_a_laser_tune_together():
    with open_bench("sim:high-q,rings=2,channels=2,topology=splitter") as bench:
        manual = ManualControl(bench)
        manual.turn(manual.limits.turned(manual.point, Knob("probe_nm", 1), 1551.5))
        assert manual.read_back().wavelengths_nm == pytest.approx([1551.5, 1551.5])
