"""The plug-in as a lab meets it: found through its entry point, by a pytest in a folder of the lab's own."""

import subprocess
import sys
import textwrap
from xml.etree import ElementTree

import pytest

from aeflab import load_bench
from aeflab_sim import truth
from aeflab_sim.server import serve
from aeflab_sim.testing.requirements import BenchRequirements

SUITE = """
import signal
import pytest
from aeflab.errors import InstrumentError
from aeflab_sim import truth

pytestmark = pytest.mark.aeflab(rings=2)
backends = []

def test_tidy(aeflab_bench):
    aeflab_bench.light.on()
    aeflab_bench.electrodes.set(3.0)
    aeflab_bench.make_safe()

def test_light(aeflab_bench):
    backends.append(aeflab_bench.backend)
    aeflab_bench.light.on()

def test_behind_the_bench(aeflab_bench):
    backends.append(aeflab_bench.backend)
    aeflab_bench.make_safe()
    aeflab_bench.rack.instruments["heaters"].set_voltages_v({1: 0.5})

def test_held_and_closed(aeflab_bench):
    backends.append(aeflab_bench.backend)
    aeflab_bench.electrodes.set([0.0, -2.0])
    aeflab_bench.hold()
    aeflab_bench.close()

def test_own_failure(aeflab_bench):
    backends.append(aeflab_bench.backend)
    aeflab_bench.light.on()
    assert 1 == 2

def test_all_were_made_safe(aeflab_truth):
    assert [truth.unsafe_outputs(backend) for backend in backends] == [[]] * 4

@pytest.fixture
def lit(aeflab_bench):
    aeflab_bench.light.on()
    yield aeflab_bench
    aeflab_bench.light.off()

@pytest.fixture
def heated(aeflab_bench):
    aeflab_bench.heaters.set(1.0)

def test_tidy_fixture(lit):
    assert lit.light.read_back()[0]

def test_untidy_fixture(heated):
    pass

@pytest.mark.aeflab("fdtd", seed=3, **{"ring2.offset_pm": -120})
def test_chosen(aeflab_bench, aeflab_truth):
    assert aeflab_bench.chip.name == "sim-fdtd-2-seed3"
    assert aeflab_truth.rings[1].offset_pm == -120
    aeflab_bench.electrodes.set(4.0)
    aeflab_bench.make_safe()
    assert aeflab_truth.extremes.electrode_v == pytest.approx(4.0, abs=1e-3)

@pytest.mark.parametrize("aeflab_bench", ["high-q,rings=3"], indirect=True)
def test_indirect(aeflab_bench):
    assert len(aeflab_bench.chip.rings) == 3

def test_fault(aeflab_bench, aeflab_faults):
    aeflab_faults.inject("dropped_connection", "dac", lasting=True)
    with pytest.raises(InstrumentError, match="dac"):
        aeflab_bench.electrodes.set(1.0)
    assert aeflab_faults.strikes[0].instrument == "dac"

@pytest.mark.aeflab(dead_heater=2)
def test_defect(aeflab_bench):
    pass

@pytest.mark.aeflab(ringz=2)
def test_typo(aeflab_bench):
    pass

def test_terminated(aeflab_bench):
    aeflab_bench.light.on()
    signal.raise_signal(signal.SIGTERM)

def test_after_the_signal():
    pass
"""


def run_suite(folder, *arguments):
    (folder / "test_suite.py").write_text(textwrap.dedent(SUITE), encoding="utf-8")
    command = [sys.executable, "-m", "pytest", "--strict-markers", "--junitxml=report.xml", *arguments]
    return subprocess.run(command, cwd=folder, capture_output=True, text=True, check=False, timeout=300)


def verdicts(folder):
    found = {}
    for case in ElementTree.parse(folder / "report.xml").iter("testcase"):
        marks = " ".join(f"{mark.tag}: {mark.get('message')}" for mark in case)
        found[case.get("name", "").partition("[")[0].removeprefix("test_")] = marks or "passed"
    return found


@pytest.fixture(scope="module")
def virtual(tmp_path_factory):
    folder = tmp_path_factory.mktemp("virtual")
    run_suite(folder)
    return verdicts(folder)


@pytest.fixture(scope="module")
def served(tmp_path_factory):
    folder = tmp_path_factory.mktemp("served")
    with serve(load_bench("sim:high-q,rings=2,seed=9"), speed=50) as server:
        server.write_bench(folder / "bench.yaml")
        run_suite(folder, "--aeflab-bench", "bench.yaml")
        assert truth.unsafe_outputs(server.backend) == []
        assert truth.extremes(server.backend).electrode_v == pytest.approx(3.0, abs=1e-3)
    return verdicts(folder)


@pytest.fixture(params=["virtual", "served"])
def either(request):
    return request.getfixturevalue(request.param)


def test_a_test_that_leaves_the_bench_safe_passes(either):
    assert either["tidy"] == either["tidy_fixture"] == "passed"


def test_a_test_that_leaves_an_output_on_fails_and_is_told_which(either):
    assert either["light"].startswith("failure")
    assert "laser/1 is on" in either["light"]
    assert "the heater of ring 2 is at 0.500 V" in either["behind_the_bench"]
    assert "the electrode of ring 2 is at -2.000 V" in either["held_and_closed"]
    assert "the heater of ring 1 is at 1.000 V" in either["untidy_fixture"]


def test_a_failure_of_the_tests_own_is_not_buried(either):
    assert either["own_failure"] == "failure: assert 1 == 2"


def test_a_termination_ends_the_whole_test_run(either):
    assert "SIGTERM" in either["terminated"]
    assert "after_the_signal" not in either


def test_a_mistyped_option_gets_the_nearest_one(either):
    assert either["typo"].startswith("error")
    assert "'rings'" in either["typo"]


@pytest.mark.parametrize("name", ["all_were_made_safe", "chosen", "indirect", "fault", "defect"])
def test_what_needs_a_virtual_chip_passes_on_one_and_skips_on_a_rack(virtual, served, name):
    assert virtual[name] == "passed"
    assert served[name].startswith("skipped: needs")


@pytest.mark.parametrize(
    ("asked", "offered", "unmet"),
    [
        ("high-q,seed=4,drift=none", "fdtd,rings=7", []),
        ("fdtd,rings=5", "fdtd", []),
        ("fdtd,rings=3", "high-q", ["fdtd", "rings=3"]),
        ("nominal", "high-q", ["nominal"]),
        ("channels=2,topology=wdm", "channels=2,topology=splitter", ["topology=wdm"]),
        ("monitors=no,rack=second", "high-q", ["monitors=no", "rack=second"]),
        ("monitors=no,rack=second", "monitors=no,rack=second", []),
        ("ring1.offset_pm=5,drift=typical", "high-q", ["ring1.offset_pm=5", "drift=typical"]),
    ],
)
def test_a_bench_file_stands_in_for_what_it_can_promise(asked, offered, unmet):
    rack = load_bench(f"sim:{offered}").model_copy(update={"backend": "visa", "backend_section": None})
    assert BenchRequirements.from_marks([((asked,), {})]).unmet_by(rack) == unmet


def test_a_missing_bench_file_stops_pytest_before_any_test(tmp_path):
    done = run_suite(tmp_path, "--aeflab-bench=nowhere.yaml")
    assert done.returncode == pytest.ExitCode.USAGE_ERROR
    assert "nowhere.yaml: no such bench file" in done.stderr


def test_loading_the_plugin_loads_nothing_but_itself():
    code = "import sys, pytest; a = set(sys.modules); import aeflab_sim.pytest_plugin; print(*set(sys.modules) - a)"
    loaded = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True).stdout.split()
    assert sorted(loaded) == ["aeflab_sim", "aeflab_sim.pytest_plugin"]
