import os

import pytest

from aeflab.bench.bench import open_bench
from aeflab.benchfile.schema import InstrumentConfig
from aeflab.errors import BenchBusyError, InputError, InstrumentError
from support.benches import served, virtual

OWNER = """
from aeflab.bench.bench import open_bench
with open_bench("served.yaml") as bench:
    bench.heaters.set(3.0)
    print("ready", flush=True)
    input()
"""


@pytest.fixture
def rig(tmp_path):
    with served(virtual(), tmp_path) as rig:
        yield rig


def test_a_second_process_is_told_who_owns_the_bench_until_that_one_dies(rig, cli, monkeypatch, tmp_path):
    owner = rig.start("-c", OWNER)
    assert owner.stdout.readline() == "ready\n"
    monkeypatch.setenv("TMPDIR", str(tmp_path))
    monkeypatch.setattr("tempfile.tempdir", None)
    exchanges = rig.backend.exchanges()
    for command in ("safe", "doctor", "sweep"):
        refused = cli(command, "--bench", rig.file)
        assert refused.status == 1
        assert f"process {owner.pid} of " in refused.out + refused.err
    assert rig.backend.exchanges() == exchanges
    owner.kill()
    owner.wait()
    assert rig.live
    assert cli("safe", "--bench", rig.file).status == 0
    assert rig.live == []


def test_another_file_that_spells_the_same_instruments_differently_is_shut_out_too(rig, tmp_path):
    other = tmp_path / "other.yaml"
    text = rig.file.read_text(encoding="utf-8")
    other.write_text(text.replace("TCPIP::127.0.0.1", "tcpip0::localhost"), encoding="utf-8")
    with open_bench(rig.file), pytest.raises(BenchBusyError, match=f"process {os.getpid()} "):
        open_bench(other)


def test_closing_and_failing_to_connect_both_free_the_bench(rig):
    rig.backend.inject("dropped_connection", "tec", lasting=True)
    with pytest.raises(InstrumentError, match="tec"):
        open_bench(rig.file)
    rig.backend.clear_faults()
    first = open_bench(rig.file)
    first.close()
    with open_bench(rig.file) as second:
        second.heaters.set(1.0)
        first.make_safe()
        with pytest.raises(InputError, match="closed"):
            first.heaters.set(2.0)
        assert second.heaters.read_back_v() == pytest.approx(1.0, abs=0.01)


@pytest.mark.parametrize(
    ("first", "second", "same"),
    [
        ("COM3", "ASRL3::INSTR", True),
        ("GPIB0::20::INSTR", "gpib::20", True),
        ("TCPIP0::lab::inst0::INSTR", "TCPIP::LAB::INSTR", True),
        ("GPIB0::20::INSTR", "GPIB1::20::INSTR", False),
        ("ASRL3::INSTR", "ASRL13::INSTR", False),
    ],
)
def test_addresses_are_compared_by_what_they_mean(first, second, same):
    addresses = {InstrumentConfig(driver="qdac2", resource=resource).address for resource in (first, second)}
    assert (len(addresses) == 1) == same
