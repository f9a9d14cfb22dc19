import contextlib

import numpy as np
import pytest

from aeflab.bench.bench import open_bench
from aeflab.bench.loading.load import dump_bench
from aeflab.bench.safety.recovery import rescue
from aeflab.errors import InputError, StateLostError, UnsafeError
from aeflab_sim import truth
from aeflab_sim.backend import SimulatedBackend
from support.benches import assert_within_limits, make_real, served, virtual

RACKS = ["rack=reference", "rack=second", "electrodes=keithley-2400,laser=keysight-8164b", "topology=wdm,channels=2"]


def left_live(config, backend=None):
    with open_bench(config, backend=backend) as bench:
        bench.light.on()
        bench.heaters.set(7.0)
        bench.electrodes.set(-5.0)
        bench.hold()
    return bench.backend


@pytest.mark.parametrize("rack", RACKS)
def test_safe_ramps_down_what_another_owner_left(rack):
    config = virtual(rack, limits={"electrode_slew_v_per_s": 50, "heater_slew_v_per_s": 5, "max_step_v": 0.2})
    backend = left_live(config)
    assert truth.unsafe_outputs(backend)
    rescue(config, backend=backend)
    assert truth.unsafe_outputs(backend) == []
    assert_within_limits(backend)


@pytest.mark.parametrize("kind", ["timeout", "dropped_connection", "garbled_reply", "instrument_error"])
@pytest.mark.parametrize("name", ["laser", "voa", "dac", "heaters"])
def test_safe_names_a_dead_instrument_and_sees_to_all_the_others(name, kind):
    config = virtual()
    backend = left_live(config)
    backend.inject(kind, name, lasting=True)
    with pytest.raises(UnsafeError, match=f"NOT SAFE.*\n.*{name}"):
        rescue(config, backend=backend)
    assert {line.split("/")[0] for line in truth.unsafe_outputs(backend)} <= {name}


def test_safe_needs_neither_the_meter_nor_the_tec():
    config = virtual()
    backend = left_live(config)
    for name in ("meter", "tec"):
        backend.inject("timeout", name, lasting=True)
    assert rescue(config, backend=backend) == ["laser", "voa", "dac", "heaters"]
    assert truth.unsafe_outputs(backend) == []


def test_safe_waits_for_an_instrument_that_is_restarting():
    config = virtual()
    backend = left_live(config)
    backend.inject("dropped_connection", "dac", duration_s=1.0)
    rescue(config, backend=backend)
    assert truth.unsafe_outputs(backend) == []


def test_safe_does_what_it_can_with_a_bench_file_that_has_mistakes(tmp_path):
    config = virtual()
    backend = left_live(config)
    text = dump_bench(config).replace("qontrol-q8iv", "qontrol-q9").replace("dac/2", "dac/25")
    (tmp_path / "bench.yaml").write_text(text, encoding="utf-8")
    with pytest.raises(UnsafeError, match=r"(?s)no driver 'qontrol-q9'.*no channel 25"):
        rescue(tmp_path / "bench.yaml", backend=backend)
    assert [line.split()[0] for line in truth.unsafe_outputs(backend)] == ["dac/2", "heaters/0", "heaters/1"]


def test_a_fast_clock_is_refused_for_a_real_instrument_and_safe_ramps_at_real_speed(tmp_path, cli):
    with served(virtual(limits={"heater_slew_v_per_s": 20}), tmp_path, speed=1) as rig:
        left_live(rig.file)
        make_real(rig.backend, "dac")
        text = rig.file.read_text(encoding="utf-8")
        rig.file.write_text(text.replace("clock_speed: 1.0", "clock_speed: 100"), encoding="utf-8")
        with pytest.raises(InputError, match="not emulators: dac"):
            open_bench(rig.file)
        assert len(rig.live) == 5
        assert cli("safe", "--bench", rig.file).status == 0
        assert rig.live == []
        assert_within_limits(rig.backend)


def test_the_tec_keeps_holding_on_a_safe_bench():
    with open_bench(virtual("ambient_c=20")) as bench:
        bench.stage.settle()
        bench.make_safe()
        bench.wait(300)
        assert bench.stage.temperature_c() == pytest.approx(25.0, abs=0.02)


@pytest.mark.parametrize("noticed_by", ["a wait", "closing"])
def test_a_tec_that_runs_away_is_switched_off(noticed_by):
    with open_bench(virtual()) as bench:
        bench.stage.settle()
        bench.backend.inject("tec_runaway", lasting=True)
        bench.clock.sleep(1.0)
        if noticed_by == "a wait":
            with pytest.raises(StateLostError, match="runaway"):
                bench.wait(60)
    bench.backend.clock.sleep(600)
    assert truth.extremes(bench.backend).temperature_max_c < 30


def test_holding_is_only_for_success():
    config = virtual()
    backend = SimulatedBackend(config)

    def fail_while_holding():
        with open_bench(config, backend=backend) as bench:
            bench.heaters.set(2.0)
            bench.hold()
            raise KeyError

    with pytest.raises(KeyError):
        fail_while_holding()
    assert truth.unsafe_outputs(backend) == []


def test_a_bug_in_one_driver_leaves_no_other_instrument_live():
    bench = open_bench(virtual())
    bench.light.on()
    bench.heaters.set(2.0)
    bench.rack.instruments["voa"].set_output = lambda *_: 1 / 0
    with pytest.raises(UnsafeError, match="voa: division by zero"):
        bench.close()
    assert truth.unsafe_outputs(bench.backend) == []


def test_a_voltage_attenuator_stays_dark_while_its_laser_cannot_be_switched_off():
    bench = open_bench(virtual("attenuator=voltage"))
    port = bench.chip.channels[0].attenuator
    (drive,) = (bank for bank in bench.banks if bank.group.purpose == "attenuator")
    drive.start_move(np.array([bench.config.voltage_attenuators[port].dark_v]))
    bench.heaters.set(2.0)
    bench.backend.inject("timeout", "laser", lasting=True)
    with pytest.raises(UnsafeError, match="since a laser may still be on"):
        bench.make_safe()
    assert [line.split()[0] for line in truth.unsafe_outputs(bench.backend)] == [str(port)]
    bench.backend.clear_faults()
    rescue(bench.config, backend=bench.backend)
    assert truth.unsafe_outputs(bench.backend) == []
    with contextlib.suppress(UnsafeError):
        bench.close()
