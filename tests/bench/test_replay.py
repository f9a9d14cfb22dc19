import json
import shutil
import time
from pathlib import Path

import numpy as np
import pytest

from aeflab.bench import recording
from aeflab.bench.bench import open_bench
from aeflab.bench.recording import DepartedError
from aeflab.errors import AbortedError, InputError, LinkError
from aeflab_procedures import Calibrate, ResonanceSweep, run
from aeflab_sim import truth
from support.benches import served, virtual, with_timeouts

SAMPLE = Path(__file__).parents[1] / "samples" / "recording-format-1.jsonl"
CHIP = "sim:high-q,rings=2"


def short_job(bench, heater_v=1.5):
    bench.light.tune(1550.02)
    bench.light.on()
    bench.heaters.set(heater_v)
    bench.wait(1.0)
    return bench.scan([[-1.0], [0.0], [1.0]], ["output"], averaging_s=0.01, full_scale_w=1e-6)


def replayed(source, job=short_job):
    with open_bench(f"replay:{source}") as bench:
        return job(bench)


@pytest.fixture(scope="module")
def recorded(tmp_path_factory):
    path = tmp_path_factory.mktemp("recording") / "short.jsonl"
    with open_bench(virtual("rings=1"), record=path) as bench:
        return path, short_job(bench)


@pytest.fixture(scope="module")
def calibrated(tmp_path_factory):
    return run(Calibrate(range_l=2), CHIP, out=tmp_path_factory.mktemp("runs"), record=True)


def same_result(first, second):
    return {**first.result, "calibration": None} == {**second.result, "calibration": None}


def test_the_sample_of_format_1_still_reads():
    """At the level of bytes, so that it holds whatever the drivers come to send."""
    from aeflab.bench.loading.load import load_bench
    from aeflab_sim.replay import ReplayBackend

    backend = ReplayBackend(load_bench(f"replay:{SAMPLE}"))
    meter = backend.open("SIM::meter", None)
    meter.write(b"*IDN?\n")
    assert meter.read_until(b"\n", 1.0) == b"Keysight Technologies,N7745C,SIM00001,V2.022\n"
    assert backend.clock.now() == 0.25
    meter.write(b"SENS1:FUNC:RES?\n")
    assert np.frombuffer(meter.read_exactly(11, 1.0)[3:], "<f4").tolist() == [0.5, 0.25]
    meter.write(b"READ1:POW?\n")
    with pytest.raises(LinkError, match="it does not respond"):
        meter.read_until(b"\n", 1.0)
    with pytest.raises(LinkError, match="refused"):
        meter.reopen()
    assert backend.clock.chance_to_stop(None) == "Ctrl-C, as recorded"
    assert backend.spent
    backend.close()


def test_a_script_replays_to_the_last_bit(recorded):
    path, readings_w = recorded
    assert np.array_equal(replayed(path), readings_w)


def test_recording_changes_no_result_and_a_run_replays_from_its_folder(calibrated, tmp_path):
    assert same_result(calibrated, run(Calibrate(range_l=2), CHIP, out=tmp_path))
    moved = shutil.copytree(calibrated.path, tmp_path / "a, b=c")
    assert same_result(calibrated, run(Calibrate(range_l=2), f"replay:{moved}", out=tmp_path))


def test_a_softmax_is_recorded_and_replayed_from_the_command_line(calibrated, cli):
    np.save("rows.npy", np.random.default_rng(0).uniform(-2, 0, (3, 5)))
    command = ("softmax", "--calibration", calibrated.path, "--logits", "rows.npy", "--json")
    first = cli(*command, "--record").json
    again = cli(*command, "--bench", f"replay:{first['run']}").json
    assert np.array_equal(np.load(first["probabilities"]), np.load(again["probabilities"]))
    assert first["bench_seconds"] == again["bench_seconds"]
    departed = cli(*command, "--bench", f"replay:{first['run']}", "--law", "pi")
    assert (departed.status, "departs from the recording" in departed.err, "NOT SAFE" in departed.err) == (
        1,
        True,
        False,
    )


def test_a_run_on_the_wall_clock_with_faults_replays_exactly_and_without_waiting(tmp_path, monkeypatch):
    with served(with_timeouts(virtual(), 0.3), tmp_path) as rig:
        for name, kind, place in [
            ("meter", "timeout", 60),
            ("dac", "dropped_connection", 150),
            ("heaters", "late_reply", 90),
            ("laser", "garbled_reply", 70),
        ]:
            rig.backend.inject(kind, name, at_exchange=place, delay_s=120)
        first = run(Calibrate(range_l=2), rig.file, out=tmp_path, record=True)
        assert len(rig.backend.strikes) == 4
    monkeypatch.setattr(time, "sleep", None)
    again = run(Calibrate(range_l=2), f"replay:{first.path}", out=tmp_path)
    assert same_result(first, again)
    warnings = [(each.path / "run.log").read_text(encoding="utf-8").count("trying again") for each in (first, again)]
    assert warnings[0] == warnings[1] >= 4


@pytest.mark.parametrize("ending", ["a dead instrument", "a stop"])
def test_a_run_that_ended_badly_replays_to_the_same_error(tmp_path, ending):
    with open_bench(CHIP) as bench:
        bench.heaters.set(1.0)

        def interfere(topic, record):
            if topic == "results" and ending == "a stop":
                bench.request_stop("the button")
            elif topic == "results":
                bench.backend.inject("timeout", "heaters", lasting=True)

        with pytest.raises((LinkError, AbortedError)) as first:
            run(Calibrate(range_l=2), bench, out=tmp_path, record=True, on_event=interfere)
        bench.backend.clear_faults()
        bench.make_safe()
    with pytest.raises(first.type) as again:
        run(Calibrate(range_l=2), f"replay:{first.value.run}", out=tmp_path)
    assert str(again.value).removesuffix(", as recorded") == str(first.value)
    assert getattr(again.value, "__notes__", None) == getattr(first.value, "__notes__", None)


def test_each_run_on_one_open_bench_replays_by_itself(tmp_path):
    with open_bench(CHIP) as bench:
        runs = [run(ResonanceSweep(), bench, out=tmp_path, record=True, hold=hold) for hold in (True, False)]
    for each in runs:
        assert same_result(each, run(ResonanceSweep(), f"replay:{each.path}", out=tmp_path))


def test_a_departure_says_where_and_what_differs(recorded):
    with pytest.raises(
        DepartedError, match=r"line \d+, .* s: .*sends heaters 'V0=0\.7000.*heaters 'V0=0\.7500"
    ) as caught:
        replayed(recorded[0], lambda bench: short_job(bench, 1.4))
    line = int(str(caught.value).split("line ")[1].split(",")[0])
    assert "V0=0.7500" in recorded[0].read_text(encoding="utf-8").splitlines()[line - 1]


def test_looking_at_the_clock_more_often_is_no_departure(recorded):
    def job(bench):
        assert [bench.clock.now() for _ in range(5)]
        return short_job(bench)

    assert np.array_equal(replayed(recorded[0], job), recorded[1])


def test_a_recording_that_was_cut_off_replays_as_far_as_it_goes(recorded, tmp_path):
    data = recorded[0].read_bytes()
    (tmp_path / "cut").write_bytes(data[: data.index(b"V0=1.5")])
    with pytest.raises(DepartedError, match="the recording ends at line"):
        replayed(tmp_path / "cut")


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        (b'"format":1,"version"', b'"format":2,"version"', "Upgrade aeflab"),
        (b"aeflab recording", b"something else", "not an aeflab recording"),
        (b'["write","heaters","V0=1.5', b'["write","heaters",V0=1.5', r"line \d+: damaged"),
        (b'["write","heaters","V0=1.5', b'["eval","heaters","V0=1.5', r"line \d+: damaged"),
        (b'["write","heaters","V0=1.5', b"[" * 100_000, r"line \d+: damaged"),
        (b"V0=1.5", b"x" * 300_000, "which is the limit"),
    ],
    ids=["newer", "foreign", "syntax", "kind", "nesting", "size"],
)
def test_a_damaged_or_newer_recording_is_refused_with_the_cause(recorded, tmp_path, monkeypatch, old, new, cause):
    monkeypatch.setattr(recording, "MAX_LINE_BYTES", 200_000)
    (tmp_path / "bad").write_bytes(recorded[0].read_bytes().replace(old, new, 1))
    with pytest.raises(InputError, match=cause):
        replayed(tmp_path / "bad")


def test_a_recording_never_replaces_a_file_and_a_run_without_one_says_so(recorded, tmp_path):
    with pytest.raises(InputError, match="never replaces"):
        open_bench(CHIP, record=recorded[0])
    with pytest.raises(InputError, match="--record"):
        open_bench(f"replay:{tmp_path}")


def test_a_recording_is_on_disk_as_it_goes_and_a_full_disk_does_not_stop_the_ramps(tmp_path):
    class Full:
        def write(self, data):
            raise OSError(28, "No space left on device")

        def close(self):
            real.close()

    bench = open_bench(CHIP, record=tmp_path / "r")
    bench.heaters.set(5.0)
    assert any("5.0000" in str(json.loads(line)) for line in (tmp_path / "r").read_bytes().splitlines()[1:])
    real, bench._recorder._file = bench._recorder._file, Full()
    with pytest.raises(OSError, match="No space"):
        bench.close()
    assert truth.unsafe_outputs(bench.backend) == []


def test_a_recording_from_another_version_that_departs_names_that_version(tmp_path):
    old = tmp_path / "recording.jsonl"
    old.write_bytes(SAMPLE.read_bytes().replace(b'"version":"0.1.0"', b'"version":"0.0.9"'))
    with pytest.raises(DepartedError, match=r"made by aeflab 0\.0\.9, and the drivers of this .* send other bytes"):
        replayed(old)
