import itertools

import numpy as np
import pytest
from scipy.stats import kstest

from aeflab.bench.bench import open_bench
from aeflab.bench.loading.load import dump_bench, load_bench
from aeflab.errors import InputError
from aeflab_sim import truth
from aeflab_sim.alignability import heater_room_nm
from aeflab_sim.backend import SimulatedBackend
from aeflab_sim.settings.realism import EFFECTS, as_options, column, random_effects
from aeflab_sim.settings.virtual import VirtualSettings

HIDDEN = "heater_slow_s=10,heater_slow_fraction=0.2,heater_crosstalk=0.2,heater_nm_per_w=33,fsr_nm=7,q_external=4e4"


def backend_of(spec):
    return SimulatedBackend(load_bench(f"sim:{spec}"))


def from_file(tmp_path, text):
    (tmp_path / "bench.yaml").write_text(text, encoding="utf-8")
    return load_bench(tmp_path / "bench.yaml")


def test_the_ideal_column_is_the_default():
    assert column("ideal") == {key: getattr(VirtualSettings(), key) for key in column("ideal")}


def test_a_seed_gives_the_ideal_chip_that_it_gave_in_the_first_version():
    ring = truth.true_rings(backend_of("seed=3"))[1]
    assert (ring.offset_pm, ring.q_external, ring.tuning_pm_per_v) == pytest.approx((541.65521, 23579.518, 9.411069))


def test_a_key_overrides_its_column():
    settings = load_bench("sim:realism=harsh,stray_light=0,interference=no").backend_section
    assert (settings.stray_light, settings.interference, settings.dac_filter_s) == (0, False, 0.0016)


def test_a_saved_bench_keeps_its_overrides_and_follows_a_change_of_realism(tmp_path):
    config = load_bench("sim:realism=typical,stray_light=0")
    assert from_file(tmp_path, dump_bench(config)).backend_section == config.backend_section
    harsh = from_file(tmp_path, dump_bench(config).replace("realism: typical", "realism: harsh")).backend_section
    assert (harsh.stray_light, harsh.heater_slow_s) == (0, 30)


def test_an_unknown_realism_is_refused_with_the_choices():
    with pytest.raises(InputError, match="typical"):
        load_bench("sim:realism=typcal")


def test_effects_alone_and_at_random_are_valid_and_lie_between_none_and_harsh():
    for effect in EFFECTS.values():
        assert load_bench(f"sim:{as_options(effect.at('typical'))}").backend_section != VirtualSettings()
    drawn = [load_bench(f"sim:{as_options(random_effects(seed))}").backend_section for seed in range(20)]
    sizes = np.array([settings.photorefraction_pm_per_mw for settings in drawn])
    assert 0 <= sizes.min() < 0.015
    assert 0.1 < sizes.max() <= 0.2


@pytest.mark.parametrize("rack", ["reference", "second"])
@pytest.mark.parametrize("topology", ["single", "wdm", "splitter", "shared"])
def test_a_harsh_bench_gives_light_on_every_topology_and_rack(topology, rack):
    with open_bench(
        f"sim:realism=harsh,rings=1,topology={topology},channels={1 + (topology != 'single')},rack={rack}"
    ) as bench:
        bench.light.tune([channel.probe_nm or 1550.5 for channel in bench.chip.channels])
        bench.light.set_power_dbm(0.0)
        bench.light.on()
        bench.wait(5)
        assert 1e-6 < bench.read_w(["through 1"])[0] < 1e-4


def test_typical_rings_are_made_with_the_stated_spreads():
    rings = truth.true_rings(backend_of("realism=typical,rings=30,channels=16,topology=wdm,monitors=no"))
    each = {name: np.array([getattr(ring, name) for ring in rings]) for name in vars(rings[0])}
    assert kstest(each["offset_pm"], "uniform", (-4145, 8290)).pvalue > 0.01
    spreads = [np.log(each[name]).std() for name in ("q_external", "coupler_ratio", "fsr_factor")]
    assert spreads == pytest.approx([0.15, 0.1, 0.002], rel=0.1)
    assert set((each["tuning_pm_per_v"] < 0).reshape(-1, 5).sum(axis=1)) == {2}


def test_a_trimmed_chip_stays_trimmed():
    assert truth.true_rings(backend_of("nominal,realism=harsh")) == truth.true_rings(backend_of("nominal"))


@pytest.mark.parametrize("realism", ["ideal", "typical"])
def test_the_bench_file_is_not_told_the_true_values(realism):
    assert load_bench(f"sim:realism={realism},{HIDDEN}").chip == load_bench(f"sim:realism={realism}").chip


def test_a_bench_file_can_be_told_nothing_or_everything():
    blind = load_bench(f"sim:realism=typical,nominal=none,{HIDDEN}").chip
    assert not any(blind.states(key) for key in ("fsr_nm", "q_loaded", "heater_slow_s", "heater_nm_per_w"))
    assert load_bench(f"sim:nominal=exact,{HIDDEN}").chip.heater_slow_s == 10


def test_a_written_chip_section_gains_no_true_value(tmp_path):
    virtual = "virtual: {" + HIDDEN.replace("=", ": ").replace(",", ", ").replace("4e4", "40000") + "}\n"
    for section in ("{name: mine, heater_fast_s: 0.007}", "{heater_fast_s: 0.007}"):
        chip = from_file(tmp_path, f"{virtual}chip: {section}\n").chip
        assert (chip.heater_fast_s, chip.heater_slow_s, chip.heater_nm_per_w, chip.fsr_nm) == (0.007, 2, 10, 8.29)
        assert len(chip.rings) == 5


def test_nominal_values_are_wrong_by_the_factor_up_or_down():
    chips = [load_bench(f"sim:realism=harsh,seed={seed}").chip for seed in range(8)]
    assert {chip.heater_nm_per_w for chip in chips} == {20, 80}
    assert {chip.heater_slow_s for chip in chips} == {15, 60}


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("topology", ["", "topology=wdm"])
def test_the_heaters_room_is_that_of_the_best_of_all_choices_of_order(seed, topology):
    backend = backend_of(f"offset_uniform=yes,heater_nm_per_w=40,heater_crosstalk=0.15,rings=3,seed={seed},{topology}")
    effects, probe_nm = truth.true_effects(backend), backend.config.chip.channels[0].probe_nm
    made_nm = np.array([ring.resonance_nm for ring in truth.true_rings(backend)])
    orders_nm = made_nm + np.array(list(itertools.product(range(-2, 2), repeat=3))) * effects.fsr_nm
    probes_nm = np.array([probe_nm] if probe_nm else np.arange(1550, 1558.3, 0.004))
    inverse = np.linalg.inv(effects.heater_fast_nm_per_w + effects.heater_slow_nm_per_w)
    shifts_nm = 40 * (probes_nm[:, np.newaxis, np.newaxis] - orders_nm) @ inverse.T
    assert heater_room_nm(backend) == pytest.approx(np.minimum(shifts_nm, 9.6 - shifts_nm).min(axis=2).max(), abs=0.02)
