from pathlib import Path

import pytest
from hypothesis import given
from hypothesis import strategies as st

from aeflab.bench.loading.load import dump_bench, load_bench
from aeflab.benchfile.schema import Port
from aeflab.errors import InputError
from aeflab.files.documents import parse_document

SAMPLE = Path(__file__).parents[1] / "samples" / "bench-format-1.yaml"
TEXT = SAMPLE.read_text(encoding="utf-8")


@pytest.fixture(scope="module")
def load(tmp_path_factory):
    path = tmp_path_factory.mktemp("bench") / "bench.yaml"

    def load(content):
        path.write_bytes(content.encode("utf-8") if isinstance(content, str) else content)
        return load_bench(path)

    return load


def changed(old, new):
    assert old in TEXT
    return TEXT.replace(old, new, 1), TEXT[: TEXT.index(old)].count("\n") + 1


def test_the_sample_of_format_1_reads_as_it_always_has():
    config = load_bench(SAMPLE)
    assert (config.backend, config.chip.name, config.chip.q_loaded) == ("visa", "my chip", 25200)
    assert config.instruments["heaters"].resource == "ASRL3::INSTR"
    assert [ring.heater for ring in config.chip.rings] == [Port("heaters", 0), Port("heaters", 1)]
    assert (config.limits.electrode_max_v, config.heater_ceiling_v) == (10.0, 12.0)


@pytest.mark.parametrize("source", [SAMPLE, "sim:fdtd,rings=3,topology=wdm,channels=2,swapped=dac/1+dac/2"])
def test_a_snapshot_reads_back_as_the_same_bench(load, source):
    config = load_bench(source)
    assert load(dump_bench(config)).model_copy(update={"source": config.source}) == config


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        ("fsr_nm:", "fsr_mn:", "Did you mean 'fsr_nm'"),
        ("limits:", "Limits:", "Did you mean 'limits'"),
        ("heater_max_v:", "HEATER_MAX_V:", "Did you mean 'heater_max_v'"),
        ("{electrode: dac/2", "{electrod: dac/2", "Did you mean 'electrode'"),
        ("driver: qdac2", "driver: qdac-2", "Did you mean 'qdac2'"),
        ("electrode: dac/2", "electrode: DAC/2", "Did you mean 'dac'"),
        ("electrode: dac/2", "electrode: dac/1", "already the electrode of ring 1"),
        ("electrode: dac/2", "electrode: meter/7", "needs the role source"),
        ("electrode: dac/2", "electrode: 2", "such as dac/3"),
        ("topology: single", "topology: singel", "'single', 'wdm'"),
        ("heater_max_v: 12.0", "heater_max_v: 12 V", "the unit is in the key"),
        ("heater_max_w: 0.24", "heater_max_w: 240mW", "the unit is in the key"),
        ("heater_max_w: 0.24", "heater_max_w: 0,24", "decimal point"),
        ("q_loaded: 25200", "q_loaded: 25,200", "bare number"),
        ("triggers_meters: no}", "timeout_s: 2,5}", "a comma has split a number"),
        ("heater_max_v: 12.0", "heater_max_v: 1:30", "valid number"),
        ("heater_max_v: 12.0", "heater_max_v: yes", "not yes or no"),
        ("heater_max_v: 12.0", "heater_max_v: .nan", "finite"),
        ("heater_max_v: 12.0", "heater_max_v: .inf", "finite"),
        ("heater_max_v: 12.0", "heater_max_v: -12", "greater than 0"),
        ("heater_max_v: 12.0", "heater_max_v:", "valid number"),
        ("max_step_v: 1.0", "electrode_max_v: 1.0", "already given on line"),
        ("temperature_c: 25.0", "temperature_c: 298.15", "outside the limits"),
        ('"ASRL4::INSTR"', "COM3", "'heaters' has the same resource"),
        ('"ASRL4::INSTR"', "\u201cASRL4::INSTR\u201d", "straight quotes"),
        ("  fsr_nm", "\tfsr_nm", "not tabs"),
        ("format: 1", "format: 3", "Upgrade aeflab"),
        ("name: my bench", "name: !!python/name:os.getcwd ''", "not valid YAML"),
    ],
)
def test_a_mistake_gets_its_line_and_its_cause(load, old, new, cause):
    text, line = changed(old, new)
    with pytest.raises(InputError, match=f"line {line}: .*{cause}"):
        load(text)


def test_all_mistakes_are_listed_at_once_and_a_typing_error_only_once(load):
    text = TEXT.replace("fsr_nm", "fsr").replace("laser_max_dbm: 10.0", "").replace("25200", "high")
    with pytest.raises(InputError) as caught:
        load(text)
    places = [line.split(": ")[1] for line in str(caught.value).splitlines()]
    assert sorted(places) == ["chip.fsr", "chip.q_loaded", "limits.laser_max_dbm"]


@pytest.mark.parametrize(
    ("old", "new"),
    [
        ("driver: qdac2", "driver: QDAC2"),
        ("topology: single", "topology: Single"),
        ("format: 1", "backend: VISA"),
        ("triggers_meters: no", "triggers_meters: FALSE"),
        ("q_loaded: 25200", "q_loaded: 2.52e4"),
        ("q_loaded: 25200", "q_loaded: '25200'"),
        ("electrode_max_v: 10.0", "electrode_max_v: 010"),
        ("dac/2", "dac / 02"),
        ("  fsr_nm: 8.29", "\u00a0\u00a0fsr_nm:\u00a08.29"),
    ],
)
def test_another_spelling_reads_the_same(load, old, new):
    assert load(changed(old, new)[0]) == load(TEXT)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_a_file_as_windows_saves_it_reads_the_same(load, encoding):
    text = TEXT.replace("my chip", "puce \u00e9t\u00e9")
    assert load(text.replace("\n", "\r\n").encode(encoding)) == load(text)


@pytest.mark.parametrize("name", ["1.10", "007", "2026-01-05", "no", "12:30"])
def test_a_chips_name_stays_as_it_was_typed(load, name):
    config = load(TEXT.replace("my chip", name))
    assert config.chip.name == load(dump_bench(config)).chip.name == name


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("a: " + "[" * 100_000, "deep|depth"),
        ("a0: &a0 [x, x]\n" + "".join(f"a{n + 1}: &a{n + 1} [{f'*a{n},' * 30}]\n" for n in range(5)), "expands"),
        ("a: &a [*a]", "expands"),
        ("# " + "x" * 1_000_000, "too large"),
        ("- 1\n- 2", "key: value"),
        ("a: !!bool maybe", "not valid YAML"),
    ],
    ids=["nesting", "aliases", "a loop", "size", "a list", "a tag"],
)
def test_a_file_past_a_limit_or_of_another_kind_is_refused(load, text, cause):
    with pytest.raises(InputError, match=cause):
        load(text)


@pytest.mark.parametrize(
    ("name", "advice"), [("meter", "Add it"), ("laser", "Add it"), ("heaters", "Choose from: dac")]
)
def test_a_missing_instrument_is_reported_once_and_only_its_own_role_is_offered(load, name, advice):
    text = "".join(line for line in TEXT.splitlines(keepends=True) if not line.startswith(f"  {name}:"))
    with pytest.raises(InputError, match=f"^[^\n]*no instrument is called '{name}'. {advice}[^\n]*$"):
        load(text)


def test_a_calibration_is_not_taken_for_a_bench_file(load):
    with pytest.raises(InputError, match="this is a calibration"):
        load("format: 1\nstep: verified\nbench: {name: x}")


def test_a_missing_file_says_what_to_give():
    with pytest.raises(InputError, match=r"no such bench file.*sim:"):
        load_bench("nowhere.yaml")


@given(st.integers(0, len(TEXT)), st.integers(0, 30), st.text(":-{}[],&*!?#'\"\n 019ex./", max_size=6))
def test_no_edit_gives_anything_but_a_bench_or_a_message(load, start, length, inserted):
    try:
        config = load(TEXT[:start] + inserted + TEXT[start + length :])
    except InputError as error:
        message = str(error)
    else:
        message = config.source
    assert "bench.yaml" in message


def test_merged_keys_work():
    assert parse_document("a: &x {b: 1}\nc: {<<: *x, d: 2}", "x").data["c"] == {"b": 1, "d": 2}
