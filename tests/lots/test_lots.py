import json
import math
import os
import shutil
import subprocess
import sys
from concurrent.futures import BrokenExecutor, ThreadPoolExecutor
from contextlib import contextmanager
from dataclasses import astuple, replace
from functools import partial
from pathlib import Path

import pytest

from aeflab import load_bench, open_run
from aeflab.errors import AbortedError, AeflabError, InputError
from aeflab_lots import chips, ledger
from aeflab_lots.chips import Recipe, calibrate_chip
from aeflab_lots.executors import Pool, each_result, local_pool
from aeflab_lots.lot import run_recipe
from aeflab_procedures import Calibrate, run
from aeflab_sim.alignability import heater_room_nm
from aeflab_sim.backend import SimulatedBackend
from support.peers import eventually, peer

SAMPLE = Path(__file__).resolve().parents[1] / "samples" / "lot-chips.csv"
BENCH = "sim:high-q,rings=1,seed=4"
LOT = ["lot", "--bench", BENCH, "--range", "1", "--chips", "3", "--json"]
ALIKE = "heater_sigma=0,heater_crosstalk=0,rings=2,ring1.offset_pm=0"


def recipe(options="", **settings):
    return Recipe(load_bench(f"{BENCH},{options}"), range_l=1.0, **settings)


@contextmanager
def one_thread():
    with ThreadPoolExecutor(1) as executor:
        yield Pool(executor, 1)


def lot_here(out, progress=lambda fraction, text: None, **options):
    return run_recipe(recipe(), 3, out, one_thread, progress, **{"fresh": False, **options})


@pytest.fixture(scope="module")
def reference(tmp_path_factory):
    """The lot in this process, one chip after another."""
    return lot_here(tmp_path_factory.mktemp("lot"))


def assert_same_chips(folder, reference):
    for found, wanted in zip(ledger.read_chips(Path(folder)), ledger.read_chips(reference.path), strict=True):
        assert (found.seed, found.outcome) == (wanted.seed, wanted.outcome)
        # This process may have several BLAS threads, which round differently.
        assert astuple(found)[2:7] == pytest.approx(astuple(wanted)[2:7], rel=1e-6)


def test_a_lot_reports_its_yield_and_spread_in_a_small_folder(reference):
    result = open_run(reference.path).result
    assert (result["chips"], result["yield"], result["alignable_yield"], result["failures"]) == (3, 1, 1, [])
    assert result["alignable_yield_interval"] == pytest.approx([0.025 ** (1 / 3), 1])  # Clopper and Pearson
    assert 0 < result["true_max_rel_error"]["p50"] < result["true_max_rel_error"]["max"]
    assert {path.name for path in reference.path.iterdir()} == {"bench.yaml", "chips.csv", "plot.png", "summary.json"}
    assert (reference.values.passed_fraction, [chip.seed for chip in reference.chips]) == (1, [4, 5, 6])
    assert reference.values.true_max_rel_error.max == max(chip.true_max_rel_error for chip in reference.chips)


def test_a_chip_of_a_lot_is_the_one_that_its_seed_gives_alone(reference, tmp_path):
    alone = run(Calibrate(range_l=1.0), "sim:high-q,rings=1,seed=6", out=tmp_path).result
    last = ledger.read_chips(reference.path)[-1]
    assert (last.seed, last.max_rel_error) == (6, alone["max_rel_error"])


def test_a_killed_lot_goes_on_to_the_same_chips_and_leaves_no_worker(cli, reference, tmp_path, monkeypatch):
    command = [sys.executable, "-m", "aeflab_cli", *LOT, "--workers", "1"]
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.DEVNULL) as process:
        try:
            eventually(lambda: any(map(ledger.read_chips, tmp_path.glob("runs/*"))), 120)
        finally:
            process.kill()
        process.communicate(timeout=60)  # the pipe closes only when the workers have gone too
    (killed,) = tmp_path.glob("runs/*")
    assert open_run(killed).status == "killed"
    with (killed / "chips.csv").open("a", encoding="utf-8") as file:
        file.write("6,passed,0.00")
    monkeypatch.setattr("aeflab_lots.executors.local_pool", lambda workers: one_thread())
    resumed = cli(*LOT)
    assert resumed.status == 0
    assert resumed.json["resumed_chips"] >= 1
    assert_same_chips(resumed.json["run"], reference)


def test_only_the_same_unfinished_lot_is_resumed(tmp_path, monkeypatch):
    monkeypatch.setattr("aeflab_lots.lot.calibrate_chip", lambda recipe, seed: chips.Chip(seed, "passed"))
    monkeypatch.setattr("aeflab_lots.lot.lot_figure", lambda chips, target: None)
    monkeypatch.setattr("aeflab_lots.lot.save_figure", lambda figure, path: None)

    def press_ctrl_c(fraction, text):
        raise KeyboardInterrupt

    for done in (1, 2):
        with pytest.raises(AbortedError, match=f"after {done} of 3"):
            lot_here(tmp_path, press_ctrl_c)
    for other in (recipe("q_sigma=0"), recipe(target=0.5)):
        assert run_recipe(other, 3, tmp_path, one_thread, lambda *_: None, fresh=False).result["resumed_chips"] == 0
    with pytest.raises(AbortedError, match="after 1 of 3"):
        lot_here(tmp_path, press_ctrl_c, fresh=True)
    assert [lot_here(tmp_path).result["resumed_chips"] for _ in range(2)] == [1, 0]


@pytest.mark.peers
def test_a_dask_cluster_gives_the_same_chips(cli, reference):
    options = {"host": "127.0.0.1", "dashboard_address": None, "scheduler_kwargs": {"dashboard": False}}
    with peer("distributed").LocalCluster(n_workers=2, threads_per_worker=1, **options) as cluster:
        done = cli(*LOT, "--dask", cluster.scheduler_address)
    assert done.status == 0
    assert_same_chips(done.json["run"], reference)


@pytest.mark.parametrize(
    ("options", "room_nm"),
    [
        (f"{ALIKE},ring2.offset_pm=0", 1.2),  # both heaters in the middle of their 2.4 nm
        (f"{ALIKE},ring2.offset_pm=-2000", 0.2),
        (f"{ALIKE},ring2.offset_pm=3000", -0.3),
        (f"{ALIKE},ring2.offset_pm=7290", 0.7),  # its next order lies 1 nm to the blue
        (f"{ALIKE},ring2.offset_pm=-400,dead_heater=2", -0.4),  # the other ring cannot come down to it
        (f"{ALIKE},ring2.offset_pm=1300,channels=1,topology=wdm", -0.2),  # past the passband at 1.1 nm
    ],
)
def test_the_heaters_room_is_what_arithmetic_gives(options, room_nm):
    assert heater_room_nm(SimulatedBackend(load_bench(f"sim:{options}"))) == pytest.approx(room_nm, abs=1e-3)


def test_a_chip_out_of_the_heaters_reach_is_told_from_any_other_failure():
    far = calibrate_chip(Recipe(load_bench(f"sim:{ALIKE},ring2.offset_pm=3000"), range_l=1.0), 0)
    assert far.outcome == "cannot be aligned"
    assert calibrate_chip(recipe("light=no"), 0).outcome == "failed in alignment"
    dead = calibrate_chip(recipe("dead_electrode=1"), 0)
    assert dead.outcome == "failed in the a/b calibration"
    assert "electrode" in dead.message
    assert calibrate_chip(recipe(target=1e-7), 0).outcome.startswith("above the target")


def test_a_chip_is_judged_by_its_true_error_and_a_bug_is_a_finding(monkeypatch):
    monkeypatch.setattr(chips, "true_max_rel_error", lambda *_, live: 0.3)
    assert calibrate_chip(recipe(), 0).outcome == "wrongly passed by Verify"
    monkeypatch.setattr(Calibrate, "measure", lambda *_: 1 / 0)
    crashed = calibrate_chip(recipe(), 0)
    assert (crashed.outcome, crashed.message) == ("crashed", "ZeroDivisionError: division by zero")


def test_a_job_that_kills_its_worker_is_singled_out():
    def job(seed):
        if seed % 2:
            raise BrokenExecutor
        return -seed

    assert dict(each_result(one_thread, job, range(8))) == {n: None if n % 2 else -n for n in range(8)}
    with pytest.raises(AeflabError, match="keep dying"):
        dict(each_result(one_thread, job, [1, 3, 5, 7]))


def test_local_workers_have_one_blas_thread_and_their_death_is_survived(monkeypatch):
    monkeypatch.setenv("OPENBLAS_NUM_THREADS", "7")
    with local_pool(1) as pool:
        assert pool.executor.submit(os.getenv, "OPENBLAS_NUM_THREADS").result() == "1"
    assert os.environ["OPENBLAS_NUM_THREADS"] == "7"
    assert dict(each_result(partial(local_pool, 1), os._exit, [1])) == {1: None}


def test_the_stored_table_is_read_and_a_damaged_one_is_named(tmp_path):
    shutil.copy(SAMPLE, tmp_path / "chips.csv")
    good, far = ledger.read_chips(tmp_path)
    assert (good.seed, good.true_max_rel_error, far.heater_room_nm) == (2, pytest.approx(6.979e-4, 1e-3), -0.1631)
    assert math.isnan(far.max_rel_error)
    ledger.append_chip(tmp_path, replace(good, message='=1+1, "x"'))
    assert ledger.read_chips(tmp_path)[-1].message == '\'=1+1, "x"'
    ledger.append_chip(tmp_path, replace(good, seed="two"))
    with pytest.raises(InputError, match="line 5: damaged"):
        ledger.read_chips(tmp_path)


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        (["--chips", 0], "1 to 1,000,000"),
        (["--workers", 0], "--workers"),
        (["--target", "nan"], "fraction above 0"),
        (["--family", "perring"], "per-ring"),
        (["--bench", "sim:dead_heater=9"], "9"),
    ],
)
def test_bad_input_is_refused_before_any_folder_is_made(cli, arguments, words):
    refused = cli(*LOT, *arguments)
    assert refused.status == 2
    assert words in json.loads(refused.out)["error"]
    assert not Path("runs").exists()


def test_a_lot_for_softmax_is_judged_by_its_row_error_on_the_user_s_rows(cli, monkeypatch):
    monkeypatch.setattr("aeflab_lots.executors.local_pool", lambda workers: one_thread())
    Path("rows.csv").write_text("0,-0.3,-0.6,-0.9\n-1,0,-0.5,-0.2\n", encoding="utf-8")
    done = cli(*LOT, "--chips", 1, "--objective", "softmax", "--logits", "rows.csv")
    (chip,) = ledger.read_chips(Path(done.json["run"]))
    assert (chip.outcome, done.json["true_row_error"]["max"]) == ("passed", chip.true_row_error)
    assert chip.true_row_error == pytest.approx(chip.row_error, abs=5e-4)
    assert 0 < chip.true_row_error < chip.true_max_rel_error
