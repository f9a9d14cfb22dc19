"""The racks that labs own, from the bench file to a fitted resonance."""

import numpy as np
import pytest

from aeflab import open_bench
from aeflab.analysis.spectrum import fit_spectrum
from aeflab.bench.loading.load import dump_bench, load_bench
from aeflab.errors import InputError, InstrumentError
from aeflab_procedures import ResonanceSweep, run
from aeflab_sim.truth import true_resonances_nm, true_rings, unsafe_outputs

QUICK = "sim:high-q,rings=1,scope_points=50000"


def swept(options, span_nm=0.8):
    """The relative error of Q, the error of the centre in pm, and the sweep."""
    with open_bench(f"{QUICK},{options}") as bench:
        bench.light.set_power_dbm(3.0)
        true_nm = true_resonances_nm(bench.backend).item()
        sweep = bench.sweep(round(true_nm - span_nm, 1), round(true_nm + span_nm, 1), 0.005, ["output"])
    assert unsafe_outputs(bench.backend) == []
    (found,) = fit_spectrum(sweep.wavelength_nm, sweep.port_w("output"), kind="peaks").resonances
    return found.q_loaded / true_rings(bench.backend)[0].q_loaded - 1, 1e3 * (found.wavelength_nm - true_nm), sweep


@pytest.mark.parametrize("start", ["no", "yes"])
@pytest.mark.parametrize("rack", ["daq", "mainframe", "scope", "scope,meter=keysight-infiniium"])
def test_a_sweep_gives_q_within_one_percent(rack, start):
    assert abs(swept(f"rack={rack},left_by_somebody={start}")[0]) < 0.01


def test_without_the_interferometer_the_same_laser_spoils_q():
    assert max(abs(swept(f"rack=scope,interferometer=no,seed={seed}")[0]) for seed in range(2)) > 0.03


def test_the_lasers_pulses_on_an_input_follow_its_ripple():
    error, _, sweep = swept("rack=daq,sweep_pulses=yes,speed_ripple=0.1")
    assert "pulse" in sweep.axis.source
    assert abs(error) < 0.02


def test_a_reference_line_takes_out_the_lasers_offset():
    assert abs(swept("rack=scope,laser_offset_pm=60,reference_line=yes", 1.5)[1]) < 2


def test_a_tap_sees_its_share_of_what_the_voltage_attenuator_lets_through():
    with open_bench(f"{QUICK},rack=daq,tap=yes") as bench:
        bench.light.tune(1554.0)
        bench.light.set_power_dbm(5.0)
        bench.light.on()
        bright_w = bench.read_w(["tap"], averaging_s=0.02)[0]
        bench.light.set_power_dbm(-10.0)
        assert bench.read_w(["tap"], averaging_s=0.02)[0] / bright_w == pytest.approx(10**-1.5, rel=0.01)
    assert bright_w == pytest.approx(0.01 * 10**0.4 * 1e-3, rel=0.06)  # the attenuator loses 1 dB by itself


@pytest.mark.parametrize(
    ("options", "text"),
    [
        ("rack=daq,photodiode_gain_ratio=100", "gain"),
        ("rack=scope,photodiode_gain_ratio=100", "gain"),
        ("rack=daq,trigger_cables=no", "trigger cable"),
        ("rack=scope,trigger_cables=no", "trigger cable"),
    ],
)
def test_a_wrong_gain_and_a_missing_trigger_are_named(options, text):
    with pytest.raises(InstrumentError, match=text):
        swept(options)


def test_a_mainframes_laser_and_meters_are_one_emulator_that_needs_no_trigger_cable():
    with open_bench(f"{QUICK},rack=mainframe") as bench:
        assert bench.backend.rig.emulators["laser"] is bench.backend.rig.emulators["meter"]
    assert abs(swept("rack=mainframe,trigger_cables=no")[0]) < 0.01


def test_a_swap_of_two_inputs_leaves_the_outputs_of_the_same_numbers_alone():
    def lit_ports(options):
        with open_bench(f"sim:high-q,rings=2,rack=daq,attenuator=none,{options}") as bench:
            bench.light.tune(1554.0)
            bench.light.set_power_dbm(0.0)
            bench.light.on()
            before_nm = true_resonances_nm(bench.backend)
            bench.electrodes.set([0.0, 5.0])
            moved = np.abs(true_resonances_nm(bench.backend) - before_nm) > 0.02
            return int(bench.read_w(averaging_s=0.01).argmax()), moved.tolist()

    assert lit_ports("seed=0") == (1, [False, True])
    assert lit_ports("swapped=daq/1+daq/2") == (2, [False, True])
    assert lit_ports("swapped=daq/0+daq/1") == (1, [True, False])


@pytest.mark.parametrize("rack", ["daq", "mainframe", "scope"])
@pytest.mark.parametrize(
    "shape", ["realism=typical", "topology=wdm,channels=3,rings=3", "topology=splitter,channels=2"]
)
def test_each_rack_can_be_written_out_and_opened(rack, shape, tmp_path):
    (tmp_path / "bench.yaml").write_text(dump_bench(load_bench(f"sim:high-q,rack={rack},{shape}")), encoding="utf-8")
    with open_bench(tmp_path / "bench.yaml") as bench:
        assert set(bench.rack.states.values()) == {"ok"}


def test_pulses_cannot_be_recorded_by_a_power_meter():
    with pytest.raises(InputError, match="sweep_pulses needs a voltage input"):
        load_bench("sim:high-q,sweep_pulses=yes")


@pytest.mark.parametrize("rack", ["daq", "scope"])
def test_a_recorded_sweep_replays_to_the_same_result(rack, tmp_path):
    def sweep(bench, **options):
        return run(ResonanceSweep(start_nm=1549.0, stop_nm=1551.0, step_pm=5.0), bench, out=tmp_path, **options)

    first = sweep(f"{QUICK},rack={rack}", record=True)
    assert sweep(f"replay:{first.path}").result["resonances"] == first.result["resonances"] != []
