"""Every way out of another process's run, judged by what the served emulators are left doing."""

import signal
import sys

import numpy as np
import pytest

from aeflab.model.mapping import exact_softmax
from aeflab.records.calibration import load_calibration
from aeflab.records.runs import open_run
from aeflab_procedures import Calibrate, run
from aeflab_sim import truth
from aeflab_sim.devices.sweeper import Phase
from support.benches import AEFLAB, PATIENCE_S, assert_within_limits, served, virtual, wait_for, with_timeouts

pytestmark = pytest.mark.skipif(sys.platform == "win32", reason="sends POSIX signals")

CALIBRATE = (*AEFLAB, "calibrate", "--bench", "served.yaml", "--range", "2")
SCRIPT = """
from aeflab.bench.bench import open_bench
bench = open_bench("served.yaml")
bench.light.on()
bench.heaters.set(6.0)
bench.electrodes.set(-4.0)
print("ready", flush=True)
"""
WORKER = """
import threading
from pymeasure.experiment import Results, Worker
from aeflab_procedures import Calibrate
worker = Worker(Results(Calibrate(bench_file="served.yaml", range_l=2), "window.csv"), port=None)
worker.start()
threading.Thread.join(worker)
"""


@pytest.fixture
def rig(tmp_path):
    with served(virtual(limits={"heater_slew_v_per_s": 5}), tmp_path) as rig:
        yield rig


def calibrating(rig, *extra, **options):
    process = rig.start(*CALIBRATE, *extra, **options)
    rig.wait_until_live(process, "laser", "heaters")
    return process


def ending(process):
    _, errors = process.communicate(timeout=PATIENCE_S)
    return process.returncode, errors


def assert_safe(rig):
    assert rig.live == []
    assert_within_limits(rig.backend)


@pytest.mark.parametrize(("name", "reason"), [("SIGTERM", "SIGTERM"), ("SIGHUP", "SIGHUP")])
def test_a_signal_stops_a_calibration_safely_and_the_run_says_so(rig, name, reason):
    process = calibrating(rig)
    process.send_signal(getattr(signal, name))
    status, errors = ending(process)
    assert_safe(rig)
    assert (status, "Traceback" in errors) == (130, False)
    assert f"stopped: {reason}" in errors
    assert open_run(rig.runs[0]).status == "aborted"


def test_ctrl_c_stops_a_calibration_and_more_signals_do_not_cut_its_ramps_short(tmp_path):
    """The heaters are so slow that their ramps take most of a second on the wall."""
    with served(virtual(limits={"heater_slew_v_per_s": 0.2}), tmp_path) as rig:
        process = calibrating(rig)
        wait_for(lambda: truth.extremes(rig.backend).heater_v > 6, process)
        process.send_signal(signal.SIGINT)
        wait_for(lambda: not any(line.startswith("laser") for line in rig.live), process)
        assert rig.live
        for number in (signal.SIGINT, signal.SIGTERM, signal.SIGINT):
            process.send_signal(number)
        status, errors = ending(process)
        assert (status, "stopped: Ctrl-C" in errors, open_run(rig.runs[0]).status) == (130, True, "aborted")
        assert_safe(rig)


def test_a_run_under_nohup_outlives_its_terminal(rig):
    script = "import signal\nsignal.signal(signal.SIGHUP, signal.SIG_IGN)" + SCRIPT + "input()\nbench.wait(1)"
    process = rig.start("-c", script)
    process.stdout.readline()
    process.send_signal(signal.SIGHUP)
    assert process.communicate("\n", timeout=PATIENCE_S)[1] == ""
    assert process.returncode == 0
    assert_safe(rig)


@pytest.mark.parametrize(("last_line", "number"), [("1 / 0", None), ("input()", "SIGTERM")])
def test_a_script_that_never_closes_its_bench_still_leaves_it_safe(rig, last_line, number):
    process = rig.start("-c", SCRIPT + last_line)
    assert process.stdout.readline() == "ready\n"
    if number:
        process.send_signal(getattr(signal, number))
    assert process.wait(PATIENCE_S) != 0
    assert truth.extremes(rig.backend).heater_v == pytest.approx(6.0, abs=0.01)
    assert_safe(rig)


def test_sigterm_reaches_a_stock_pymeasure_worker(rig):
    process = rig.start("-c", WORKER)
    rig.wait_until_live(process, "laser", "heaters")
    process.terminate()
    assert ending(process)[0] != 0
    assert_safe(rig)
    assert open_run(rig.runs[0]).status == "aborted"


@pytest.mark.skipif(sys.platform != "linux", reason="limits another process's files")
def test_a_disk_that_takes_no_more_stops_the_run_safely_and_leaves_it_readable(rig):
    import resource

    process = calibrating(rig, "--record")
    resource.prlimit(process.pid, resource.RLIMIT_FSIZE, (0, 0))
    status, errors = ending(process)
    assert_safe(rig)
    assert (status, "free disk space" in errors, "Traceback" in errors) == (1, True, False)
    stopped = open_run(rig.runs[0])
    assert stopped.status == "killed"
    assert stopped.trace("before")["power_w"].max() > 0


@pytest.mark.parametrize(("name", "kind"), [("laser", "dropped_connection"), ("dac", "timeout")])
def test_an_instrument_that_fails_during_clean_up_is_named_and_the_rest_are_made_safe(tmp_path, cli, name, kind):
    with served(with_timeouts(virtual(), 0.3), tmp_path) as rig:
        process = rig.start("-c", SCRIPT + "with bench: input()")
        assert process.stdout.readline() == "ready\n"
        rig.backend.inject(kind, name, lasting=True)
        process.send_signal(signal.SIGINT)
        process.wait(PATIENCE_S)
        status, errors = ending(process)
        assert status != 0
        assert f"{name}:" in errors.partition("NOT SAFE")[2]
        assert {line.split("/")[0] for line in rig.live} == {name}
        rig.backend.clear_faults()
        assert cli("safe", "--bench", rig.file).status == 0
        assert_safe(rig)


@pytest.mark.parametrize(
    "work",
    [
        "bench.sweep(1540, 1560, 0.001, averaging_s=0.02)",
        "bench.scan([[v, -v] for v in (8, -8) * 200], ['output'], averaging_s=0.02, full_scale_w=1e-3)",
    ],
    ids=["sweep", "list"],
)
def test_safe_stops_what_a_killed_process_left_running(tmp_path, cli, work):
    with served(virtual(), tmp_path, speed=1) as rig:
        process = rig.start("-c", SCRIPT + work)
        assert process.stdout.readline() == "ready\n"
        sweeper, dac = rig.backend.rig.emulators["laser"]._sweeper, rig.backend.rig.emulators["dac"].outputs

        def under_way():
            with rig.backend.rig.present():
                return sweeper.phase is Phase.RUNNING or (dac.is_moving(0) and dac.present_v(0) < -7)

        wait_for(under_way, process)
        process.kill()
        process.wait()
        assert len(rig.live) >= 5
        assert cli("safe", "--bench", rig.file, "--json").json["safe"]
        assert sweeper.phase is Phase.IDLE
        assert_safe(rig)


def kill_once(rig, process, reached):
    wait_for(lambda: (found := list(rig.folder.glob("runs/*/summary.json"))) and reached(open_run(found[0])), process)
    process.kill()
    process.wait()
    killed = open_run(rig.runs[0])
    assert killed.status == "killed"
    assert rig.live
    return killed


def test_a_killed_calibration_is_made_safe_and_resumed(tmp_path, cli):
    with served(virtual(), tmp_path) as rig:
        killed = kill_once(rig, rig.start(*CALIBRATE), lambda run: "step" in run.result)
        assert cli("safe", "--bench", rig.file).status == 0
        assert_safe(rig)
        resumed = cli("resume", killed.path, "--json")
        assert resumed.status == 0, resumed.err
        calibration = load_calibration(resumed.json["calibration"])
        assert truth.true_max_rel_error(rig.backend, calibration) <= calibration.quality.tolerance
        assert "before" not in open_run(resumed.json["run"]).trace_names()
        assert_safe(rig)


def test_a_killed_softmax_is_made_safe_and_resumed_from_its_last_confirmed_row(tmp_path, cli):
    config, rows = virtual(), np.random.default_rng(1).uniform(-1.9, 0, (40, 6))
    with served(config, tmp_path) as rig:
        (tmp_path / "chip.yaml").write_text("virtual: {rings: 2, ambient_c: 25}", encoding="utf-8")
        calibration = run(Calibrate(range_l=2), "chip.yaml", out="first").calibration
        calibration.save("calibration.yaml")
        np.save("rows.npy", rows)
        command = (*AEFLAB, "softmax", "--calibration", "calibration.yaml", "--logits", "rows.npy", "--bench", rig.file)
        killed = kill_once(rig, rig.start(*command), lambda run: run.result.get("rows_done"))
        done = killed.result["rows_done"]
        assert 0 < done < len(rows)
        assert cli("safe", "--bench", rig.file).status == 0
        assert_safe(rig)
        resumed = cli("resume", killed.path, "--json")
        assert resumed.status == 0, resumed.err
        found = np.load(resumed.json["probabilities"])
        assert np.array_equal(found[:done], np.load(killed.path / "probabilities.npy")[:done])
        assert np.abs(found - [exact_softmax(row) for row in rows]).max() < calibration.quality.tolerance
        assert_safe(rig)
