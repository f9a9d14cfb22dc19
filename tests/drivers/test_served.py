"""Each driver through pyvisa, over a real socket and a real terminal."""

import sys

import pytest

from aeflab.errors import LinkTimeoutError
from support.driver_jobs import JOBS, run
from support.emulated import Emulated
from support.peers import served

SERIAL = ["electrodes=stahl-hv", "heaters=qontrol-q8iv", "tec=arroyo-5305"]
needs_pty = pytest.mark.skipif(sys.platform == "win32", reason="needs a pseudo-terminal")


@pytest.mark.parametrize(
    ("form", "serial"), [*((form, False) for form in JOBS), *(pytest.param(f, True, marks=needs_pty) for f in SERIAL)]
)
def test_a_job_gives_the_same_over_a_real_transport_that_garbles_a_reply(form, serial):
    in_process, _ = run(Emulated(form), JOBS[form])
    with served(form, speed=30.0, serial=serial) as rack:
        results, _ = run(rack, JOBS[form], kind="garbled_reply", at_exchange=2)
        assert [strike.kind for strike in rack.virtual.strikes] == ["garbled_reply"]
    assert results == pytest.approx(in_process, rel=1e-2 if rack.name == "meter" else 1e-5)


@needs_pty
def test_a_reply_that_crosses_a_reopened_serial_port_is_not_taken_for_the_next_answer():
    with served("heaters=qontrol-q8iv", speed=1.0, serial=True) as rack:
        source = rack.unconnected(timeout_s=0.6)
        source.connect()
        source.set_voltages_v({0: 1.0, 1: 2.0})
        rack.virtual.inject("late_reply", "heaters", delay_s=0.9)
        with pytest.raises(LinkTimeoutError):
            source.voltages_v([0])
        assert source.voltages_v([1]) == pytest.approx([2.0], abs=1e-3)
