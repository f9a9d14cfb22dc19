import numpy as np
import pytest
import yaml

from aeflab import load_bench, open_bench
from aeflab.analysis.characterization import analyse_run
from aeflab.errors import ChipError, InputError, LimitError
from aeflab.reports.twin import save_twin
from aeflab_procedures import (
    Calibrate,
    Characterize,
    MeasureElectrodes,
    MeasureHeaters,
    MeasureLoss,
    MeasureMeters,
    MeasureSpectrum,
    MeasureTemperature,
    ResonanceSweep,
    run,
)
from aeflab_sim import truth
from aeflab_sim.backend import SimulatedBackend
from support.characterized import characterized

PLAIN = "sim:fdtd,rings=3,seed=4"
EFFECTS = "hysteresis_fraction=0.05,tuning_curvature_per_v=0.01,power_shift_pm_per_mw=5,drift=typical"


@pytest.fixture(scope="module")
def plain(tmp_path_factory):
    return characterized(Characterize(drift_s=600), PLAIN, tmp_path_factory.mktemp("plain"))


@pytest.fixture(scope="module")
def effects(tmp_path_factory):
    source = f"sim:high-q,rings=3,seed=5,{EFFECTS},relaxation_s=300"
    return characterized(Characterize(rounds=3, drift_s=900), source, tmp_path_factory.mktemp("effects"))


def twin_of(measured, folder):
    save_twin(measured.run, folder / "twin.yaml")
    return load_bench(folder / "twin.yaml")


@pytest.mark.parametrize("chip", ["plain", "effects"])
def test_every_ring_is_measured_blind_at_its_true_values(chip, request):
    measured = request.getfixturevalue(chip)
    for key in ("q_loaded", "q_external", "tuning_pm_per_v", "heater_nm_per_w"):
        assert measured[key] == pytest.approx(measured.true(key), rel=3e-3)
    assert measured["q_intrinsic"] == pytest.approx(measured.true("q_intrinsic"), rel=0.03)
    assert measured["d_max"] == pytest.approx(measured.true("drop_peak"), abs=2e-3)
    assert measured["resonance_nm"] == pytest.approx(measured.true("resonance_nm"), abs=5e-3)
    assert measured["b_v"] == pytest.approx(
        1e-3 * measured.true("tuning_pm_per_v") / measured.true("half_width_nm"), rel=2e-3
    )
    assert measured["fsr_nm"] == pytest.approx(8.29, rel=1e-4)
    assert measured["thermal_pm_per_k"] == pytest.approx(25, rel=0.01)
    assert measured.found.crosstalk.value == pytest.approx(
        np.array([[1, 0.05, 0], [0.05, 1, 0.05], [0, 0.05, 1]]), abs=2e-3
    )
    assert measured.found.chip["heater_slow_s"].value == pytest.approx(2, rel=0.05)
    assert measured.found.chip["heater_slow_fraction"].value == pytest.approx(0.1, abs=3e-3)
    assert not measured.found.notes
    assert not measured.unsafe


def test_the_losses_are_those_of_the_fibres_the_stages_and_the_rings(plain):
    stages_db = plain.true("stage_loss_db") - 10 * np.log10([0.9, 0.9, 1])
    assert plain["stage_loss_db"] == pytest.approx(stages_db, abs=0.01)
    assert plain.found.cascades["coupling_loss_db"].value == pytest.approx(3, abs=0.01)
    total_db = 3 + stages_db.sum() - 10 * np.log10(plain.true("drop_peak")).sum()
    assert plain.found.cascades["insertion_loss_db"].value == pytest.approx(total_db, abs=0.01)
    assert "input power" in plain.found.loss_reference


def test_effects_that_are_off_are_measured_as_zero(plain):
    for key, most in {
        "hysteresis_pm": 0.03,
        "curvature_per_v": 1e-4,
        "power_pm_per_mw": 0.02,
        "drift_pm": 0.15,
    }.items():
        assert plain[key] == pytest.approx(0, abs=most)
    assert plain.found.chip["relaxation_fraction"].value == pytest.approx(0, abs=0.01)
    assert plain.found.chip["walk_pm_per_root_hour"].value < 0.1
    assert not {"relaxation_s", "hysteresis_width_v"} & set(plain.found.chip)


def test_effects_that_are_on_are_measured_at_their_true_values(effects):
    chip = effects.found.chip
    assert effects["hysteresis_pm"] == pytest.approx(0.05 * 4 * effects.true("tuning_pm_per_v"), rel=0.03)
    assert chip["hysteresis_width_v"].value == pytest.approx(4, abs=0.3)
    assert effects["curvature_per_v"] == pytest.approx(0.01, rel=0.01)
    onward = 0.9 * effects.true("drop_peak") * 10 ** (-effects.true("stage_loss_db") / 10)
    reaching = 10 ** (-1.5 / 10) * np.cumprod([1, *onward[:-1]])
    assert effects["power_pm_per_mw"] == pytest.approx(5 * reaching, rel=0.04)
    assert chip["relaxation_fraction"].value == pytest.approx(0.1, abs=0.015)
    assert chip["relaxation_s"].value == pytest.approx(300, rel=0.25)
    assert chip["walk_pm_per_root_hour"].value == pytest.approx(0.5, abs=0.2)


def test_the_intervals_are_narrow_and_mostly_hold_the_truth(plain, effects):
    inside = []
    for measured in (plain, effects):
        for key in ("q_loaded", "tuning_pm_per_v", "heater_nm_per_w"):
            found = measured.found.rings[key]
            assert (found.ci95 < 0.005 * found.value).all()
            inside += list(np.abs(found.value - measured.true(key)) <= found.ci95)
    assert np.mean(inside) > 0.7


def test_a_saved_run_gives_the_same_values_with_no_bench(plain):
    again = analyse_run(str(plain.run.path)).as_dict()
    assert again["rings"] == plain.run.result["rings"]


def test_the_meters_are_read_without_ever_lighting_the_chip(tmp_path):
    with open_bench("sim:high-q,rings=2,meter_floor_w=2e-11") as bench:
        found = analyse_run(run(MeasureMeters(), bench, out=tmp_path))
        assert truth.extremes(bench.backend).laser_dbm < -100
    assert found.port_labels == ("output", "through 1", "through 2")
    assert found.ports["noise_w"].value == pytest.approx(2e-11, rel=0.3)
    assert found.ports["dark_w"].value == pytest.approx(0, abs=1e-11)


def test_a_bench_that_can_only_step_gives_the_same_values(tmp_path):
    measured = characterized(MeasureElectrodes(rounds=2), "sim:high-q,rings=2,rack=second", tmp_path)
    assert measured["q_loaded"] == pytest.approx(measured.true("q_loaded"), rel=2e-3)
    assert measured["tuning_pm_per_v"] == pytest.approx(measured.true("tuning_pm_per_v"), rel=2e-3)


def test_without_monitors_it_says_what_cannot_be_measured(tmp_path):
    measured = characterized(MeasureSpectrum(rounds=2), "sim:high-q,rings=2,monitors=no", tmp_path)
    assert measured["q_loaded"] == pytest.approx(measured.true("q_loaded"), rel=2e-3)
    assert measured["fsr_nm"] == pytest.approx(8.29, rel=1e-4)
    assert "d_max" not in measured.found.rings
    assert "Without through-port monitors" in measured.found.notes[0]


def test_crosstalk_between_wdm_columns_is_measured_and_their_twin_has_the_same_rings(tmp_path):
    measured = characterized(MeasureHeaters(rounds=2), "sim:high-q,rings=2,channels=2,topology=wdm", tmp_path)
    beside = np.array([[0, 1, 1, 0], [1, 0, 0, 1], [1, 0, 0, 1], [0, 1, 1, 0]])
    assert measured.found.crosstalk.value == pytest.approx(np.eye(4) + 0.05 * beside, abs=2e-3)
    rings = truth.true_rings(SimulatedBackend(twin_of(measured, tmp_path)))
    assert [ring.resonance_nm for ring in rings] == pytest.approx(measured.true("resonance_nm"), abs=5e-3)
    assert [ring.q_loaded for ring in rings] == pytest.approx(measured.true("q_loaded"), rel=5e-3)


def test_a_dead_electrode_costs_only_its_own_ring_and_a_reversed_one_shows_its_sign(tmp_path):
    source = "sim:high-q,rings=2,channels=2,topology=splitter,dead_electrode=2,reversed=dac/3"
    measured = characterized(MeasureElectrodes(rounds=2), source, tmp_path)
    expected = measured.true("tuning_pm_per_v") * [1, np.nan, -1, 1]
    assert measured["tuning_pm_per_v"] == pytest.approx(expected, rel=2e-3, nan_ok=True)
    assert measured.found.notes == [
        "Ring 2 is not measured, since its electrode does not move it. Check its probe or bond wire."
    ]
    assert twin_of(measured, tmp_path).backend_section.per_ring[1].tuning_pm_per_v == 0


def test_no_working_electrode_is_an_error_that_says_so(tmp_path):
    with pytest.raises(ChipError, match="no electrode moves its ring"):
        run(MeasureElectrodes(), "sim:high-q,rings=1,dead_electrode=1", out=tmp_path)


def test_a_bench_file_that_misstates_the_chip_does_not_mislead_the_result(tmp_path):
    nominal = {"q_loaded": 18000, "tuning_pm_per_v": 6, "thermal_pm_per_k": 4, "fsr_nm": 8.0}
    (tmp_path / "bench.yaml").write_text(yaml.safe_dump({"virtual": {"rings": 2}, "chip": nominal}), encoding="utf-8")
    measured = characterized(Characterize(only="temperature, spectrum", rounds=2), tmp_path / "bench.yaml", tmp_path)
    assert measured["thermal_pm_per_k"] == pytest.approx(25, rel=2e-3)
    assert measured["fsr_nm"] == pytest.approx(8.29, rel=1e-4)
    assert measured["q_loaded"] == pytest.approx(measured.true("q_loaded"), rel=2e-3)


def test_a_weak_electrode_still_shows_where_the_heater_takes_its_ring(tmp_path):
    bench = {"virtual": {"rings": 1, "tuning_pm_per_v": 0.6}, "chip": {"heater_nm_per_w": 3.5}}
    (tmp_path / "bench.yaml").write_text(yaml.safe_dump(bench), encoding="utf-8")
    measured = characterized(MeasureHeaters(rounds=2), tmp_path / "bench.yaml", tmp_path)
    assert measured["heater_nm_per_w"] == pytest.approx(measured.true("heater_nm_per_w"), rel=0.01)


def test_the_laser_follows_lines_much_narrower_than_the_shift_with_temperature(tmp_path):
    source = "sim:high-q,rings=2,q_external=400000,q_intrinsic=2e6,offset_sigma_pm=50"
    assert characterized(MeasureTemperature(rounds=2), source, tmp_path)["thermal_pm_per_k"] == pytest.approx(
        25, rel=2e-3
    )


def test_a_split_line_is_flagged(tmp_path):
    measured = characterized(MeasureElectrodes(rounds=2), "sim:high-q,rings=1,splitting_pm=45", tmp_path)
    assert "Ring 1 is split by backscatter" in measured.found.notes[0]


@pytest.mark.parametrize(
    ("header", "level", "settings", "said"),
    [
        ("Transmission (dB)", -2.0, {}, "taken as a transmission"),
        ("Power (dBm)", -5.0, {"reference_dbm": -3}, "with -3 dBm going in"),
        ("Power (dBm)", 8.0, {}, "assumed to be taken at the bench's highest power, 10 dBm"),
    ],
)
def test_insertion_loss_is_against_a_reference_file_and_says_how(header, level, settings, said, tmp_path):
    rows = [f"{x:.2f},{level + 1e-3 * np.sin(50 * x):.5f}" for x in np.arange(1545, 1556, 0.05)]
    (tmp_path / "guide.csv").write_text("\n".join([f"Wavelength (nm),{header}", *rows]), encoding="utf-8")
    procedure = MeasureLoss(rounds=2, reference=tmp_path / "guide.csv", **settings)
    found = characterized(procedure, "sim:high-q,rings=1", tmp_path).found
    assert found.cascades["insertion_loss_db"].value == pytest.approx(
        found.cascades["loss_from_input_db"].value - 2, abs=2e-3
    )
    assert "guide.csv" in found.loss_reference
    assert said in found.loss_reference


def test_a_run_as_the_reference_brings_its_own_input_power(tmp_path):
    # Far from its resonance a ring's through port is a straight waveguide.
    sweep = run(ResonanceSweep(attenuation_db=7), "sim:high-q,rings=1,ring1.offset_pm=-3000", out=tmp_path)
    measured = characterized(MeasureLoss(rounds=2, reference=sweep.path), "sim:high-q,rings=1", tmp_path)
    on_chip_db = measured.true("stage_loss_db") - 10 * np.log10(measured.true("drop_peak"))
    assert measured.found.cascades["insertion_loss_db"].value == pytest.approx(on_chip_db, abs=0.01)


def test_bad_settings_are_refused_before_a_run_begins(tmp_path):
    rows = "".join(f"{1300 + k},-3.{k}\n" for k in range(20))
    (tmp_path / "o-band.csv").write_text(f"nm,dB\n{rows}", encoding="utf-8")
    refusals = [
        (Characterize(only="heater"), InputError, "no measurement 'heater'.*heaters"),
        (Characterize(only="drift", skip="Drift"), InputError, "every measurement is left out"),
        (MeasureTemperature(temperature_step_k=15), LimitError, "from 10 to 40 C"),
        (MeasureLoss(reference=tmp_path / "o-band.csv"), InputError, "reference runs from 1300.00 to 1319.00 nm"),
        (MeasureLoss(reference=tmp_path / "o-band.csv", reference_column=2), InputError, "no column 2"),
        (MeasureLoss(reference_dbm=0), InputError, "no reference sweep"),
    ]
    for procedure, error, text in refusals:
        with pytest.raises(error, match=text):
            run(procedure, PLAIN, out=tmp_path / "runs")
    assert not (tmp_path / "runs").exists()


def test_characterising_the_twin_gives_the_same_chip(effects, tmp_path):
    twin = twin_of(effects, tmp_path)
    again = characterized(Characterize(rounds=2, skip="drift,temperature"), twin, tmp_path)
    for key in ("q_loaded", "d_max", "tuning_pm_per_v", "heater_nm_per_w", "fsr_nm"):
        assert again[key] == pytest.approx(effects[key], rel=3e-3)
    for key in ("hysteresis_pm", "curvature_per_v", "power_pm_per_mw"):
        assert again[key] == pytest.approx(effects[key], rel=0.05)
    assert again["resonance_nm"] == pytest.approx(effects["resonance_nm"], abs=5e-3)
    losses = [each.found.cascades["insertion_loss_db"].value for each in (again, effects)]
    assert losses[0] == pytest.approx(losses[1], abs=0.3)
    assert twin.backend_section.relaxation_fraction == pytest.approx(0.1, abs=0.015)


def test_calibrating_the_twin_gives_the_same_drive(plain, tmp_path):
    twin = twin_of(plain, tmp_path)
    assert twin.backend_section.drift == "none"
    assert twin.backend_section.hysteresis_fraction == twin.backend_section.power_shift_pm_per_mw == 0
    with open_bench(twin) as bench:
        copy = run(Calibrate(family="identical", range_l=4), bench, out=tmp_path).calibration
    real = run(Calibrate(family="identical", range_l=4), PLAIN, out=tmp_path).calibration
    assert copy.quality.max_rel_error == pytest.approx(real.quality.max_rel_error, rel=0.1)
    assert copy.channels[0].scale == pytest.approx(real.channels[0].scale, rel=0.02)
    assert [ring.gain_v for ring in copy.rings] == pytest.approx([ring.gain_v for ring in real.rings], rel=0.01)
    assert copy.heaters_v == pytest.approx(real.heaters_v, abs=0.03)


def test_the_fsr_is_right_where_the_next_order_is_lopsided_the_other_way(tmp_path):
    source = "sim:high-q,rings=2,bus_leak_field=0.02,backscatter_half_widths=0.15"
    measured = characterized(MeasureSpectrum(rounds=2), source, tmp_path)
    assert measured["fsr_nm"] == pytest.approx(8.29, abs=5e-4)
    assert (measured.found.rings["q_loaded"].ci95 >= 0.01 * measured["q_loaded"]).all()


def test_broad_lines_on_a_typical_chip_are_measured_though_the_outer_sweeps_show_only_a_flank(tmp_path):
    measured = characterized(MeasureElectrodes(rounds=2), "sim:fdtd,realism=typical,seed=15", tmp_path)
    assert measured["q_loaded"] == pytest.approx(measured.true("q_loaded"), rel=0.03)
