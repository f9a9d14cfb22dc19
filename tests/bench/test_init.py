import io
import json
from pathlib import Path

import pytest

from aeflab import load_bench, open_bench
from aeflab.bench.registry import driver_names
from aeflab.benchfile.schema import FIRST_GUESSES


def rehearsal():
    """With its trigger cables in."""
    text = Path("bench.yaml").read_text(encoding="utf-8").replace("triggers_meters: false", "triggers_meters: true")
    Path("rehearsal.yaml").write_text(text + "virtual: {}\n", encoding="utf-8")
    return "rehearsal.yaml"


@pytest.mark.parametrize(
    "flags",
    [
        "--rings 30",
        "--rack second --rings 2",
        "--rack daq --tap",
        "--rack mainframe --rings 3",
        "--rack scope",
        "--laser exfo-t100s --detector ni-daqmx --rings 0 --interferometer",
        "--detector santec-mpm --electrodes qdac2 --attenuator voltage --rings 1 --no-monitors",
    ],
)
def test_each_file_from_init_passes_the_doctor_and_takes_a_sweep(cli, flags):
    assert cli("init", *flags.split()).status == 0
    assert cli("doctor", "--bench", rehearsal(), "--json").json["problems"] == []
    with open_bench("rehearsal.yaml") as bench:
        bench.light.set_power_dbm(bench.light.power_span_dbm.high)
        assert bench.sweep(1550.0, 1550.2, 0.02, ["output"]).power_w.shape == (11, 1)


def test_the_file_names_every_driver_and_guesses_nothing_but_the_heaters_resistance(cli):
    assert cli("init", "--rings", 2, "--json").json["rings"] == 2
    text, chip = Path("bench.yaml").read_text(encoding="utf-8"), load_bench("bench.yaml").chip
    assert [name for name in driver_names() if name not in text] == []
    assert [key for key in FIRST_GUESSES if chip.states(key)] == ["heater_ohm"]
    assert (chip.has_electrodes, chip.has_heaters, chip.has_monitors, len(chip.rings)) == (True, True, True, 2)


@pytest.mark.parametrize(
    ("rack", "cables"),
    [
        ("daq", ["laser trigger output -> daq PFI0", "daq PFI1 -> daq2 PFI1"]),
        ("scope", ["laser digital output 1 -> scope EXT TRIG"]),
        ("mainframe", []),
        (
            "reference",
            [
                f"{each} -> meter trigger input, through an OR gate"
                for each in ("laser trigger output", "dac trigger output 1")
            ],
        ),
    ],
)
def test_the_wiring_list_has_the_trigger_cables(cli, rack, cables):
    wiring = cli("init", "--rack", rack, "--json").json["wiring"]
    assert [line.removeprefix("trigger: ") for line in wiring if line.startswith("trigger")] == cables
    assert all(line in Path("bench.yaml").read_text(encoding="utf-8") for line in wiring)


def test_init_asks_what_the_lab_has_and_asks_again_after_a_wrong_answer(cli, monkeypatch):
    answers = ["0", "topica-ctl", "toptica-ctl", "keysight-infiniivision", "none", "none", "n", "y"]
    monkeypatch.setattr("sys.stdin", io.StringIO("\n".join(answers) + "\n"))
    assert "Did you mean 'toptica-ctl'" in cli("init", "--ask").err
    config = load_bench("bench.yaml")
    assert [entry.driver for entry in config.instruments.values()] == ["toptica-ctl", "keysight-infiniivision"]
    assert (config.chip.rings, list(config.chip.detectors)) == ((), ["output", "interferometer"])


def test_the_schema_beside_the_file_describes_every_key(cli):
    cli("init")
    pointer = Path("bench.yaml").read_text(encoding="utf-8").splitlines()[0]
    schema = json.loads(Path(pointer.partition("$schema=")[2]).read_text(encoding="utf-8"))
    keys = [entry for section in (schema, *schema["$defs"].values()) for entry in section.get("properties", {}).items()]
    assert len(keys) > 70
    assert [key for key, entry in keys if not entry.get("description")] == []
    assert schema["$defs"]["Limits"]["properties"]["heater_max_v"]["exclusiveMinimum"] == 0


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ("", "never replaces"),
        ("a/b.yaml", "no folder"),
        ("x.yaml --rings 31", "1 to 30"),
        (".", "exists"),
        ("x.yaml --laser qdac2", "cannot be the laser"),
        ("x.yaml --rack scop", "Did you mean 'scope'"),
        ("x.yaml --interferometer", "voltage input"),
        ("x.yaml --attenuator voltage", "needs a voltage source"),
    ],
)
def test_init_never_overwrites_and_refuses_bad_input(cli, arguments, cause):
    Path("bench.yaml").write_text("mine", encoding="utf-8")
    refused = cli("init", *arguments.split())
    assert (refused.status, cause in refused.err) == (2, True)
    assert [(path.name, path.read_text(encoding="utf-8")) for path in Path().iterdir()] == [("bench.yaml", "mine")]
