"""A lab's own drivers keep the simulator, by an emulator of their own or by a stand-in."""

import tomllib
from pathlib import Path

import pytest

from aeflab import open_bench
from aeflab.bench import registry
from aeflab.errors import InputError
from aeflab_sim.emulators import catalogue
from aeflab_sim.truth import true_resonances_nm

EXAMPLE = Path(__file__).resolve().parents[3] / "examples" / "lab-drivers"


@pytest.fixture
def installed(tmp_path, monkeypatch):
    """The example as pip would leave it."""
    groups = tomllib.loads((EXAMPLE / "pyproject.toml").read_text(encoding="utf-8"))["project"]["entry-points"]
    record = tmp_path / "lab_drivers-1.0.dist-info"
    record.mkdir()
    (record / "METADATA").write_text("Metadata-Version: 2.1\nName: lab-drivers\nVersion: 1.0\n", encoding="utf-8")
    lines = [line for group, entries in groups.items() for line in (f"[{group}]", *map(" = ".join, entries.items()))]
    (record / "entry_points.txt").write_text("\n".join(lines), encoding="utf-8")
    for folder in (tmp_path, EXAMPLE):
        monkeypatch.syspath_prepend(folder)
    for cached in (registry._group, catalogue._entries):
        cached.cache_clear()
    yield
    monkeypatch.undo()
    for cached in (registry._group, catalogue._entries):
        cached.cache_clear()


def test_the_examples_bench_file_runs_on_its_own_emulator_and_a_stand_in(installed):
    with open_bench(EXAMPLE / "bench.yaml") as bench:
        assert type(bench.backend.rig.emulators["tec"]).__name__ == "LabTecEmulator"
        assert bench.rack.identities["laser"].model == "N7778C"
        cold_nm = true_resonances_nm(bench.backend)[0]
        bench.stage.settle(32.0)
        # The stage began at 22 C, and a ring moves by 25 pm/K.
        sweep = bench.sweep(cold_nm + 0.15, cold_nm + 0.35, 0.01)
        assert sweep.wavelength_nm[sweep.port_w("output").argmax()] == pytest.approx(cold_nm + 0.25, abs=0.006)


def test_a_driver_with_neither_is_told_both_ways_out(installed, tmp_path):
    text = (EXAMPLE / "bench.yaml").read_text(encoding="utf-8").replace(", stand_in: keysight-n777x", "")
    (tmp_path / "bench.yaml").write_text(text, encoding="utf-8")
    with pytest.raises(InputError, match=r"instrument 'laser'.*'lab-laser'.*stand_in.*aeflab\.emulators"):
        open_bench(tmp_path / "bench.yaml")


def test_every_shipped_driver_has_an_emulator():
    assert catalogue.emulator_names() == registry.driver_names()
