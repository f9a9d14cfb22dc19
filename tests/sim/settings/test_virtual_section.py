import re
from pathlib import Path

import numpy as np
import pytest

from aeflab.bench.loading.load import dump_bench, load_bench
from aeflab.bench.registry import driver_names
from aeflab.errors import InputError, LinkTimeoutError
from aeflab_sim import truth
from aeflab_sim.backend import SimulatedBackend
from aeflab_sim.settings.virtual import Fault, RingValues, VirtualSettings
from support.raw_bench import RawBench

ROOT = Path(__file__).parents[3]


def rings_of(spec):
    return truth.true_rings(SimulatedBackend(load_bench(f"sim:{spec}")))


def test_the_default_bench_is_the_reference_rack_with_five_rings():
    config = load_bench("sim:")
    assert {name: entry.driver for name, entry in config.instruments.items()} == {
        "laser": "keysight-n777x",
        "voa": "keysight-n776x",
        "meter": "keysight-n774x",
        "dac": "qdac2",
        "heaters": "qontrol-q8iv",
        "tec": "arroyo-5305",
    }
    assert [name for name, entry in config.instruments.items() if entry.triggers_meters] == ["laser", "dac"]
    assert len(config.chip.rings) == 5
    assert config.limits.heater_max_w == 0.24


@pytest.mark.parametrize(("preset", "q_loaded", "drop_peak"), [("fdtd", 15_500, 0.36), ("high-q", 25_200, 0.95)])
def test_the_presets_have_the_figures_of_the_paper(preset, q_loaded, drop_peak):
    chip = load_bench(f"sim:{preset}").chip
    assert (chip.q_loaded, chip.drop_peak) == pytest.approx((q_loaded, drop_peak), rel=3e-3)


def test_the_bench_file_gives_away_nothing_that_was_drawn():
    one, other = (load_bench(f"sim:seed={seed}").chip.model_dump() for seed in (1, 2))
    assert one.pop("name") != other.pop("name")
    assert one == other


def test_different_chips_have_different_names():
    specs = ["", "fdtd", "rings=6", "seed=1", "channels=2,topology=wdm", "channels=2,topology=splitter"]
    assert len({load_bench(f"sim:{spec}").chip.name for spec in specs}) == len(specs)


def test_the_chip_depends_on_the_seed_alone():
    assert rings_of("seed=3") == rings_of("seed=3,rack=second,drift=typical,monitors=no,rings=9")[:5]
    assert rings_of("seed=3") != rings_of("seed=4")


def test_rings_are_made_with_the_stated_spreads():
    rings = rings_of("rings=30,channels=16,topology=wdm,monitors=no")
    expected = {
        "offset_pm": (0, 250),
        "q_intrinsic": (1e6, 5e4),
        "q_external": (25_800, 1290),
        "tuning_pm_per_v": (9.07, 0.4535),
        "heater_nm_per_w": (10, 0.5),
        "stage_loss_db": (0.12, 0.03),
    }
    for name, (mean, sigma) in expected.items():
        values = [getattr(ring, name) for ring in rings]
        assert np.mean(values) == pytest.approx(mean, abs=0.15 * sigma)
        assert np.std(values) == pytest.approx(sigma, rel=0.1)


def test_a_measured_chip_can_be_saved_as_a_twin(tmp_path):
    bench = RawBench(source=ROOT / "tests/samples/virtual-twin.yaml")
    first, second = truth.true_rings(bench.backend)
    assert (first.offset_pm, first.q_external, first.heater_nm_per_w, second.offset_pm) == (-120, 24_000, 9.5, 310)
    assert second.q_external == rings_of("seed=7")[1].q_external
    bench.tec.ask("TEC:T?")
    with pytest.raises(LinkTimeoutError):
        bench.tec.ask("TEC:T?")
    (tmp_path / "again.yaml").write_text(dump_bench(bench.config), encoding="utf-8")
    assert truth.true_rings(RawBench(source=tmp_path / "again.yaml").backend) == (first, second)


@pytest.mark.parametrize(
    ("spec", "words"),
    [
        ("highq", "Did you mean 'high-q'"),
        ("ringz=3", "Did you mean 'rings'"),
        ("rings", "needs a value"),
        ("rings=31", "less than or equal to 30"),
        ("rings=0", "greater than or equal to 1"),
        ("rings=2.5", "valid integer"),
        ("seed=-1", "greater than or equal to 0"),
        ("seed=1,seed=2", "given twice"),
        ("fsr_nm=nan", "finite"),
        ("channels=8", "need a topology"),
        ("channels=8,topology=shared", "holds 4.*laser=keysight-n777x"),
        ("channels=64,topology=wdm,rings=30", "limit of 512"),
        ("channels=16,topology=splitter,rings=10,rack=second", "limit of 128 instruments"),
        ("nominal,channels=2,topology=wdm", "single or splitter"),
        ("faults=timeout", "is a list"),
        ("ring9.offset_pm=1", "no ring 9"),
        ("ring1.ofset_pm=1", "Did you mean 'offset_pm'"),
        ("dead_heater=6", "no ring 6"),
        ("swapped=dac/1+meter/1", "different plugs"),
        ("reversed=laser", "no polarity"),
        ("disconnected=dacs/1", "Did you mean 'dac'"),
        ("disconnected=voa/2", "1, 3, 5, 7"),
    ],
)
def test_a_bad_option_is_named_with_its_cause(spec, words):
    with pytest.raises(InputError, match=words):
        rings_of(spec)


def test_options_may_have_capitals_and_spaces():
    assert rings_of(" FDTD , Rings = 3, Drift=Typical,") == rings_of("fdtd,rings=3")


def test_a_wdm_chip_has_a_column_and_a_passband_for_each_channel():
    config = load_bench("sim:channels=8,topology=wdm")
    chip = config.chip
    assert [channel.resonance_nm for channel in chip.channels] == pytest.approx(
        1550 + np.arange(8) * 8.29 / 8, abs=1e-4
    )
    assert [channel.probe_nm - channel.resonance_nm for channel in chip.channels] == pytest.approx([1.1] * 8)
    assert len({ring.monitor for ring in chip.rings}) == 5
    assert {ring.electrode.instrument for ring in chip.rings} == {"dac", "dac2"}
    assert config.instruments[chip.sweep_laser.instrument].driver == "keysight-n777x"
    assert chip.coupling_loss_db == 6


def test_a_tunable_laser_on_each_channel_reaches_more_orders():
    chip = load_bench("sim:channels=8,topology=shared,laser=keysight-n777x").chip
    assert np.diff([channel.resonance_nm for channel in chip.channels]) == pytest.approx(8.29, rel=0.05)
    assert len(chip.rings) == 5


def test_every_driver_of_the_package_has_an_emulator_that_says_that_it_is_one():
    seen = set()
    for spec in ("", "rack=second", "laser=keysight-8164b,electrodes=keithley-2400", "laser=keysight-n7714a"):
        bench = RawBench(spec)
        for name, entry in bench.config.instruments.items():
            seen.add(entry.driver)
            assert b"SIM" in getattr(bench, name).ask(
                {"qontrol-q8iv": "id?", "stahl-hv": "IDN"}.get(entry.driver, "*IDN?")
            )
    assert len(seen) == 13
    assert seen <= set(driver_names())


def test_the_manual_has_every_key():
    page = "".join(path.read_text(encoding="utf-8") for path in (ROOT / "docs").glob("*.md"))
    keys = {*VirtualSettings.model_fields, *Fault.model_fields, *RingValues.model_fields}
    assert keys - set(re.findall(r"`(\w+)", page)) == set()
