from pathlib import Path

import pytest

from aeflab.bench.bench import open_bench
from aeflab.bench.doctor.rack_check import diagnose
from aeflab_sim import truth
from aeflab_sim.backend import SimulatedBackend
from support.benches import assert_within_limits, make_real, served, virtual, with_timeouts


def problems(diagnosis):
    return {(finding.kind, finding.about) for finding in diagnosis.problems}


def traced(spec, **sections):
    config = virtual(spec if "rings=" in spec else f"rings=3,{spec}", **sections)
    backend = SimulatedBackend(config)
    diagnosis = diagnose(config, wiring=True, backend=backend)
    assert truth.unsafe_outputs(backend) == []
    return diagnosis, backend


@pytest.mark.parametrize("rack", ["rack=reference", "rack=second", "electrodes=keithley-2400"])
def test_doctor_moves_nothing_even_on_closing_and_says_what_is_live(rack):
    config = virtual(rack)
    backend = SimulatedBackend(config)
    with open_bench(config, backend=backend) as bench:
        bench.light.on()
        bench.electrodes.set([2.0, 0.0])
        bench.heaters.set([0.0, 3.0])
        bench.hold()
    before = truth.unsafe_outputs(backend), truth.extremes(backend).electrode_slew_v_per_s
    diagnosis = diagnose(config, backend=backend)
    assert (truth.unsafe_outputs(backend), truth.extremes(backend).electrode_slew_v_per_s) == before
    assert diagnosis.problems == []
    assert {note.about for note in diagnosis.notes} == {line.split()[0] for line in before[0]}


def test_doctor_lists_every_problem_at_once(tmp_path, cli):
    with served(with_timeouts(virtual(), 0.5), tmp_path) as rig:
        with open_bench(rig.file) as bench:
            bench.heaters.set([9.0, 0.0])
            bench.hold()
        rig.backend.inject("dropped_connection", "voa", lasting=True)
        make_real(rig.backend, "dac")
        text = rig.file.read_text(encoding="utf-8")
        for old, new in [
            ("dac/2", "dac/25"),
            ("keysight-n774x", "keysight-n744x"),
            ("arroyo-5305", "thorlabs-ted4015"),
            ("heater_max_v: 12.0", "heater_max_v: 5.0"),
            ("resonance_nm: 1550.0", "resonance_nm: 1310.0"),
        ]:
            text = text.replace(old, new)
        rig.file.write_text(text, encoding="utf-8")
        outcome = cli("doctor", "--bench", rig.file, "--wiring", "--json")
        assert (outcome.status, outcome.json["ok"], len(rig.live)) == (1, False, 1)
    found = [(problem["kind"], problem["about"]) for problem in outcome.json["problems"]]
    assert sorted(found) == [
        ("channel", ""),
        ("clock", ""),
        ("connection", "tec"),
        ("connection", "voa"),
        ("file", ""),
        ("limit", "heaters/0"),
        ("limit", "laser"),
    ]


def test_doctor_checks_the_stage_and_the_lasers_lowest_power():
    config = virtual("ambient_c=10,rack=second", limits={"laser_max_dbm": -40})
    assert problems(diagnose(config)) == {("limit", "laser"), ("limit", "tec")}


def test_doctor_reports_a_file_that_it_cannot_read(cli):
    Path("bench.yaml").write_text("virtual: {}\nlimits: {heater_max: 3, laser_max_dbm: x}", encoding="utf-8")
    outcome = cli("doctor", "--bench", "bench.yaml")
    assert (outcome.status, outcome.out.count("problem: ")) == (1, 2)


@pytest.mark.parametrize(
    "spec",
    [
        "rings=1",
        "rings=5,seed=1",
        "fdtd,seed=2",
        "rack=second,seed=3",
        "stress",
        "drift=typical,splitting_pm=30,stage_reflection=0.01",
        "extra_loss_db=40",
        "topology=wdm,channels=3,rings=2",
        "topology=splitter,channels=2,rings=2",
        "topology=shared,channels=2,rings=2",
    ],
)
def test_a_healthy_bench_is_traced_in_full_within_its_limits_and_never_blamed(spec):
    diagnosis, backend = traced(spec if "rings=" in spec else f"{spec},rings=2")
    assert diagnosis.findings == []
    assert_within_limits(backend)


@pytest.mark.parametrize(
    "spec", ["ring2.offset_pm=-3000", "ring2.offset_pm=1150", "ring1.offset_pm=1600", "monitors=no,rings=6"]
)
def test_what_cannot_be_seen_is_reported_as_unchecked_and_not_blamed(spec):
    assert problems(traced(spec if "rings=" in spec else f"{spec},rings=2")[0]) == set()


@pytest.mark.parametrize(
    ("spec", "expected"),
    [
        ("swapped=dac/1+dac/2", "swapped dac/1, swapped dac/2"),
        ("swapped=heaters/1+heaters/2,fdtd", "swapped heaters/1, swapped heaters/2"),
        ("swapped=heaters/1+heaters/3,rack=second", "swapped heaters/1, swapped heaters/3"),
        ("swapped=meter/2+meter/3", "swapped meter/2, swapped meter/3"),
        ("swapped=meter/1+meter/3", "swapped meter/1, swapped meter/3"),
        ("swapped=dac/3+dac/9", "dead dac/3"),
        ("stress,reversed=dac/3", "reversed dac/3"),
        ("dead_electrode=2", "dead dac/2"),
        ("dead_heater=1", "dead heaters/0"),
        ("disconnected=meter/1", "dead meter/1"),
        ("disconnected=meter/2", "dead meter/2"),
        ("disconnected=meter/4", "dead meter/4"),
        (
            "dead_heater=1,reversed=dac/1,swapped=dac/2+dac/3",
            "dead heaters/0, swapped dac/2, swapped dac/3",
        ),
        ("light=no", "light laser/1"),
        ("trigger_cables=no", "trigger laser, trigger dac"),
        ("topology=wdm,channels=2,rings=2,swapped=dac/1+dac/3", "swapped dac/1, swapped dac/3"),
        ("monitors=no,dead_electrode=3,dead_heater=1", "dead dac/3, dead heaters/0"),
    ],
)
def test_a_wiring_mistake_is_named_and_nothing_else_is_blamed(spec, expected):
    assert problems(traced(spec)[0]) == {tuple(each.split()) for each in expected.split(", ")}


@pytest.mark.parametrize("spec", ["", "monitors=no"])
def test_a_reversed_electrode_is_a_note_where_calibration_can_allow_for_it(spec):
    diagnosis = traced(f"reversed=dac/2,{spec}")[0]
    assert diagnosis.problems == []
    assert [note.about for note in diagnosis.notes if note.kind == "polarity"] == ["dac/2"]


def test_an_electrode_on_a_heaters_channel_never_gets_a_heaters_voltage():
    diagnosis, backend = traced("swapped=dac/2+heaters/1")
    assert problems(diagnosis) == {("swapped", "dac/2"), ("swapped", "heaters/1")}
    assert truth.extremes(backend).electrode_v <= 10.001


def test_the_command_says_where_a_swapped_channel_really_is(cli):
    outcome = cli("doctor", "--bench", "sim:high-q,rings=2,swapped=dac/1+dac/2", "--wiring")
    assert outcome.status == 1
    assert "ring 1: its electrode is swapped: it is on dac/2, and the bench file says dac/1" in outcome.out


def test_a_typical_chip_with_no_nominal_values_raises_no_false_alarm():
    diagnosis, backend = traced("realism=typical,rings=2,seed=1", chip={"name": "unknown"})
    assert [finding for finding in diagnosis.findings if finding.kind != "polarity"] == []
    assert_within_limits(backend)


@pytest.mark.parametrize("spec", ["heaters=none", "electrodes=none", "rack=scope", "rack=mainframe"])
def test_a_bench_with_only_some_parts_is_checked_as_far_as_it_can_be(spec):
    assert traced(f"rings=1,{spec}")[0].problems == []


def test_a_heater_far_below_its_stated_resistance_is_named_and_never_driven_hard():
    diagnosis, backend = traced("rings=1,heater_ohm=200", chip={"heater_ohm": 600})
    assert problems(diagnosis) == {("resistance", "heaters/0")}
    assert truth.extremes(backend).heater_w < backend.config.limits.heater_max_w / 4


@pytest.mark.parametrize("ratio", [3.16, 0.1])
def test_an_amplifier_that_is_not_at_the_bench_files_gain_is_named(ratio):
    found = traced(f"rack=daq,rings=1,attenuator=none,heaters=none,electrodes=none,photodiode_gain_ratio={ratio}")[0]
    assert problems(found) == {("gain", "daq/1")}


def test_the_command_zeroes_the_meters_on_request(cli):
    assert "meter: zeroed with the light off" in cli("doctor", "--bench", "sim:high-q,rings=1", "--zero").out
