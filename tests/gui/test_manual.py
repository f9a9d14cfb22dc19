from pathlib import Path

import numpy as np
import pytest

from aeflab import open_bench
from aeflab.errors import ChipError, InputError
from aeflab_procedures import Align, run
from aeflab_procedures.manual.control import ManualControl, SweepRange
from aeflab_procedures.manual.naming import name_resonances
from aeflab_procedures.manual.point import Knob, load_point
from aeflab_procedures.manual.shared_bus import ExpectedPlaces
from aeflab_procedures.manual.transfer import measure_transfer
from aeflab_procedures.measurement.spectra import default_span_nm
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
    with pytest.raises(ChipError, match="needs light"):
        measure_transfer(manual, print)
    manual.restore(calibration_run.calibration, lambda topic, record: None)
    point = manual.point
    (live,) = measure_transfer(manual, print)
    transfer = live.transfer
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


def named_and_true(bench, heater_v=0.0, calibration=None):
    """For each resonance that got a ring's name, that ring, and how far it is from the ring's true comb in nm."""
    manual, chip = ManualControl(bench), bench.chip
    if calibration is not None:
        manual.go_to(calibration)
    if heater_v:
        manual.turn(manual.limits.turned(manual.point, Knob("heater_v"), heater_v))
    bench.wait(120)
    sweep = manual.sweep(SweepRange(*default_span_nm(chip), 0.004), print)
    found = name_resonances(chip, sweep, sweep.ports, ExpectedPlaces.of(chip, manual.point, calibration))
    true_nm = true_resonances_nm(bench.backend)
    orders = [
        (each.ring, (each.resonance.wavelength_nm - true_nm[each.ring]) / 8.29)
        for each in found
        if each.ring is not None
    ]
    return [(ring, 8.29 * abs(order - round(order))) for ring, order in orders]


@pytest.mark.parametrize(
    ("options", "heater_v", "least"),
    [
        ("seed=1,realism=typical", 0, 1),
        ("channels=2,topology=splitter", 0, 4),
        ("seed=3,channels=2,topology=wdm", 0, 4),
        ("channels=2,topology=wdm", 12, 2),
        ("channels=4,topology=wdm", 9, 2),
        ("channels=2,topology=wdm,realism=typical", 0, 0),
    ],
)
def test_each_named_resonance_is_that_rings_own(options, heater_v, least):
    with open_bench(f"sim:high-q,rings=3,{options}") as bench:
        named = named_and_true(bench, heater_v)
    assert len({ring for ring, _ in named}) >= least
    assert all(away_nm < 0.1 for _, away_nm in named)  # the FSR grows by that much from one order to the next


def test_a_calibrated_wdm_chip_has_its_rings_named_from_the_calibration(tmp_path):
    with open_bench("sim:high-q,rings=1,channels=4,topology=wdm") as bench:
        named = named_and_true(bench, calibration=run(Align(), bench, out=tmp_path).calibration)
    assert {ring for ring, _ in named} == {0, 1, 2, 3}
    assert all(away_nm < 0.1 for _, away_nm in named)


def test_channels_that_share_a_laser_tune_together():
    with open_bench("sim:high-q,rings=2,channels=2,topology=splitter") as bench:
        manual = ManualControl(bench)
        manual.turn(manual.limits.turned(manual.point, Knob("probe_nm", 1), 1551.5))
        assert manual.read_back().wavelengths_nm == pytest.approx([1551.5, 1551.5])
