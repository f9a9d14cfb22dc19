"""The example of a lab's own package, and the base class for pymeasure instruments."""

import math
import tomllib
from pathlib import Path

import pytest
from pymeasure.instruments.santec import TSL570

from aeflab.bench import registry
from aeflab.bench.bench import open_bench
from aeflab.errors import InstrumentError, LimitError, LinkError
from aeflab_drivers.lasers.santec_tsl570 import SantecTsl570
from aeflab_sim.truth import true_resonances_nm, unsafe_outputs
from support.emulated import Emulated

ROOT = Path(__file__).resolve().parents[2]
EXAMPLE = ROOT / "examples" / "lab-drivers"

pytestmark = pytest.mark.filterwarnings("ignore:It is not known whether:FutureWarning")


@pytest.fixture
def installed(tmp_path, monkeypatch):
    """The example as pip would leave it: importable, with the entry points of its own pyproject.toml."""
    project = tomllib.loads((EXAMPLE / "pyproject.toml").read_text(encoding="utf-8"))["project"]
    record = tmp_path / "lab_drivers-1.0.dist-info"
    record.mkdir()
    (record / "METADATA").write_text("Metadata-Version: 2.1\nName: lab-drivers\nVersion: 1.0\n", encoding="utf-8")
    lines = [f"{name} = {target}" for name, target in project["entry-points"]["aeflab.drivers"].items()]
    (record / "entry_points.txt").write_text("\n".join(["[aeflab.drivers]", *lines]), encoding="utf-8")
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.syspath_prepend(EXAMPLE)
    registry._group.cache_clear()
    yield
    monkeypatch.undo()
    registry._group.cache_clear()


@pytest.fixture
def rack():
    return Emulated("laser=keysight-n777x,tec=thorlabs-ted4015")


@pytest.fixture
def laser(installed, rack):
    return rack.connect(kind=registry.find_driver("lab-laser"))


@pytest.mark.parametrize("name", ["tec.py", "laser.py"])
def test_the_docs_show_the_example_as_it_is(name):
    code = (EXAMPLE / "lab_drivers" / name).read_text(encoding="utf-8")
    assert code in (ROOT / "docs" / "adding-a-driver.md").read_text(encoding="utf-8")


def test_a_bench_runs_on_the_labs_own_drivers_and_ends_safe(installed, rack):
    instruments = dict(rack.config.instruments)
    for name in ("laser", "tec"):
        instruments[name] = instruments[name].model_copy(update={"driver": f"lab-{name}", "triggers_meters": False})
    with open_bench(rack.config.model_copy(update={"instruments": instruments}), backend=rack.backend) as bench:
        assert type(bench.rack.instruments["laser"]).__module__ == "lab_drivers.laser"
        bench.stage.settle(27.0)
        assert bench.stage.temperature_c() == pytest.approx(27.0, abs=0.01)
        true_nm = true_resonances_nm(rack.backend)[0]
        bench.light.set_power_dbm(3.0)
        sweep = bench.sweep(true_nm - 0.1, true_nm + 0.1, 0.01)
        assert sweep.wavelength_nm[sweep.port_w("output").argmax()] == pytest.approx(true_nm, abs=0.006)
        bench.light.on()
        assert unsafe_outputs(rack.backend) == ["laser/1 is on"]
    assert unsafe_outputs(rack.backend) == []


@pytest.mark.parametrize("kind", ["late_reply", "garbled_reply", "short_reply", "dropped_connection"])
def test_a_pymeasure_instrument_is_kept_in_step_like_any_other(laser, rack, kind):
    laser.set_power_dbm(1, 3.0)
    rack.backend.inject(kind, "laser")
    with pytest.raises(LinkError, match=r"^laser: "):
        laser.wavelength_nm(1)
    assert laser.power_dbm(1) == pytest.approx(3.0)


@pytest.mark.parametrize("wavelength_nm", [1700.0, math.nan])
def test_a_value_that_pymeasure_refuses_is_a_limit_error(laser, wavelength_nm):
    with pytest.raises(LimitError, match=r"^laser: .*wavelength"):
        laser.put("wavelength", wavelength_nm)


def test_an_error_that_pymeasure_would_leave_in_the_queue_is_raised(laser):
    with pytest.raises(InstrumentError, match="-222"):
        laser.put("wavelength", 1480.0)


def test_a_misspelt_property_is_not_set_in_silence(laser):
    with pytest.raises(AttributeError):
        laser.put("wavelenght", 1550.0)


def test_pymeasures_rounding_of_a_santec_wavelength_to_10_pm_is_caught(installed):
    class Rounding(registry.find_driver("lab-laser")):
        device_class, dialect = TSL570, SantecTsl570.dialect

    laser = Emulated("laser=santec-tsl570").connect(kind=Rounding)
    with pytest.raises(InstrumentError, match=r"set to 1550\.1234 and reads 1550\.12\."):
        laser.put("wavelength_setpoint", 1550.1234, tolerance=1e-4)
