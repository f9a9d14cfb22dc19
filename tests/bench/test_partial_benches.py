from pathlib import Path

import numpy as np
import pytest

import aeflab_procedures
from aeflab import load_bench, open_bench
from aeflab.bench.loading.load import dump_bench
from aeflab.bench.parts import require_parts
from aeflab.errors import InputError
from aeflab_sim import truth
from support.benches import virtual

SAMPLE = Path(__file__).parents[1] / "samples" / "bench-format-2.yaml"
BARE = """
instruments:
  laser: {driver: keysight-n777x, resource: A, triggers_meters: yes}
  meter: {driver: keysight-n774x, resource: B}
chip:
  name: test ring
  channels: [{laser: laser, output: meter}]
limits: {laser_max_dbm: 5}
virtual: {}
"""
PATCHY = [
    {"electrode": "dac/1", "monitor": "meter/2"},
    {"heater": "heaters/0"},
    {"electrode": "dac/2", "heater": "heaters/1"},
]


def load(tmp_path, text):
    (tmp_path / "bench.yaml").write_text(text, encoding="utf-8")
    return load_bench(tmp_path / "bench.yaml")


def test_the_sample_of_format_2_reads_as_it_always_has(tmp_path):
    config = load_bench(SAMPLE)
    assert list(config.chip.detectors) == ["output", "through 1", "tap", "interferometer", "reference line"]
    assert config.photodiodes[config.chip.tap].v_per_w == 47500
    assert (config.chip.states("fsr_nm"), config.chip.states("q_loaded")) == (True, False)
    again = load(tmp_path, dump_bench(config))
    assert again.model_copy(update={"source": config.source}) == config
    assert (again.chip.states("fsr_nm"), again.chip.states("q_loaded")) == (True, False)


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        ("  daq/1: {gain_v_per_a: 1510}\n", "", "daq/1 reads volts. Describe its photodiode"),
        ("  daq/3: {dark_v", "  daq/2: {dark_v", "list daq/3 under voltage_attenuators"),
        ("[2.5, 4.0]", "[2.5, 40.0]", "darker"),
        ("  heater_max_w: 0.24\n", "", "limits.heater_max_w: this key is missing"),
        ("tap: daq/2", "tap: daq/1", "already the monitor of ring 1"),
        ("resource: COM3", "resource: Dev1", "'daq' has the same resource"),
    ],
)
def test_a_mistake_about_the_analogue_parts_gets_its_cause(tmp_path, old, new, cause):
    text = SAMPLE.read_text(encoding="utf-8")
    assert old in text
    with pytest.raises(InputError, match=cause):
        load(tmp_path, text.replace(old, new))


def test_a_laser_and_one_detector_are_enough_for_a_sweep(tmp_path):
    result = aeflab_procedures.run(
        aeflab_procedures.ResonanceSweep(), str(load(tmp_path, BARE).source), out=tmp_path
    ).result
    assert result["fsr_nm"] == pytest.approx(8.3, abs=0.1)


def test_rings_lack_their_parts_one_by_one():
    config = virtual("rings=3", chip={"rings": PATCHY})
    with pytest.raises(
        InputError, match=r"an electrode on ring 2 .*a heater on ring 1 .*a monitor on rings 2, 3 .*a tap"
    ):
        require_parts(config, "this", "electrodes", "heaters", "monitors", "a heater", "tec", "tap")
    with open_bench(config) as bench:
        bench.electrodes.set(2.0)
        bench.heaters.set([0.0, 1.0, 3.0])
        assert bench.electrodes.read_back_v() == pytest.approx([2.0, 0.0, 2.0], abs=1e-3)
        assert bench.heaters.read_back_v() == pytest.approx([0.0, 1.0, 3.0], abs=0.02)
        with pytest.raises(InputError, match="ring 1 has no heater"):
            bench.heaters.set([1.0, 1.0, 1.0])
        assert bench.scan(np.outer([1, 2, 3], [1, 0, 1]), ["output"], averaging_s=1e-3, full_scale_w=1e-3).shape == (
            3,
            1,
        )
    assert truth.unsafe_outputs(bench.backend) == []


def test_a_mainframes_short_log_takes_a_long_sweep_in_pieces():
    config = virtual("rack=mainframe,rings=1")
    short = config.instruments["meter"].model_copy(update={"options": {"max_log_points": 150}})
    sweeps = []
    for instruments in (config.instruments, {**config.instruments, "meter": short}):
        with open_bench(config.model_copy(update={"instruments": instruments})) as bench:
            bench.light.set_power_dbm(0.0)
            sweeps.append(bench.sweep(1549.0, 1551.0, 0.005))
    assert sweeps[1].wavelength_nm == pytest.approx(sweeps[0].wavelength_nm, abs=0.002)
    expected_w = np.interp(sweeps[1].wavelength_nm, sweeps[0].wavelength_nm, sweeps[0].port_w("output"))
    assert sweeps[1].port_w("output") == pytest.approx(expected_w, abs=0.02 * sweeps[0].power_w.max())


def test_the_first_ramp_starts_from_where_setting_the_limits_left_the_source():
    with open_bench(virtual("rack=mainframe,left_by_somebody=yes")) as bench:
        bench.heaters.set(2.0)
        assert bench.heaters.read_back_v() == pytest.approx([2.0, 2.0], abs=0.01)
