import struct
import threading

import pytest
from hypothesis import given
from hypothesis import strategies as st

from aeflab.bench.roles import Link
from aeflab.errors import InstrumentError, LinkError, LinkTimeoutError
from aeflab_drivers import Dialect, replies, scpi_identity
from aeflab_drivers.transport.wire import Wire
from support.scripted import Late, Script

IDENTITY = "Acme,X1,123,1.0"
CLEAR = '+0,"No error"'


def connect(table, resource="ASRL1::INSTR", **framing):
    script = Script({"*IDN?": IDENTITY, "SYST:ERR?": CLEAR, "A?": "1", "B?": "2"} | table, **framing)
    wire = Wire(Link("unit", resource, script, script.clock), Dialect("an Acme X1", scpi_identity("Acme", "X1")))
    wire.open()
    script.writes.clear()
    return wire, script


def test_a_late_reply_on_a_serial_line_is_not_taken_for_the_next_answer():
    wire, _ = connect({"A?": Late(b"1\n")})
    with pytest.raises(LinkTimeoutError, match=r"unit: no whole reply to 'A\?'.*ASRL1"):
        wire.ask("A?", replies.number)
    assert wire.ask("B?", replies.number) == 2


@pytest.mark.parametrize("late_identities", [1, 2, 3])
def test_late_answers_to_the_resynchronisation_itself_are_dropped(late_identities):
    wire, script = connect({"A?": None, "C?": b"#14abcd\n"})
    script.table["*IDN?"] = [*[None] * late_identities, ((IDENTITY + "\n") * (late_identities + 1)).encode()]
    for _ in range(late_identities):
        with pytest.raises(LinkTimeoutError):
            wire.ask("A?", replies.number)
    assert wire.ask("B?", replies.number) == 2
    assert wire.exchange("C?", wire.read_block) == b"abcd"


def test_ctrl_c_in_mid_exchange_leaves_no_reply_behind():
    wire, _ = connect({"A?": KeyboardInterrupt()})
    with pytest.raises(KeyboardInterrupt):
        wire.ask("A?", replies.number)
    assert wire.ask("B?", replies.number) == 2


@given(st.binary(max_size=40))
def test_whatever_one_reply_holds_the_answers_after_a_failure_are_right(noise):
    wire, _ = connect({"A?": b"x" + noise})
    with pytest.raises(LinkError):
        wire.ask("A?", replies.number)
    assert wire.ask("B?", replies.number) == 2


@pytest.mark.parametrize("length", range(16))
def test_every_cut_of_a_keysight_number_is_refused(length):
    whole = "+1.33555600E-006"
    assert replies.scientific(whole) == 1.335556e-6
    with pytest.raises(ValueError, match=r"^.*$"):
        replies.scientific(whole[:length])


@pytest.mark.parametrize("text", ["", "nan", "inf", "1_0", "1,5", "1.", "1e", "\u0661", "1 2"])
def test_text_that_python_would_stretch_to_a_number_is_a_link_error(text):
    wire, _ = connect({"A?": text.encode() + b"\n"})
    with pytest.raises(LinkError, match="unit: the reply to 'A\\?' makes no sense"):
        wire.ask("A?", replies.number)


@pytest.mark.parametrize("end", [b"\n", b"\r\n"])
def test_a_block_is_read_by_its_length_and_its_whole_terminator_goes_with_it(end):
    payload = b"\n\r\n#" * 3
    wire, _ = connect({"C?": b"#212" + payload + end}, reply_end=end)
    assert wire.ask_array("C?", "<f4", 3).tolist() == list(struct.unpack("<3f", payload))
    assert wire.ask("B?", replies.number) == 2


@pytest.mark.parametrize(
    "reply", [b"#14abcd\n", b"#18abcd\n", b"#14abcdefgh\n", b"#x8abcdefgh\n", b"#0abcdefgh\n", b"#9999999999", b"\n"]
)
def test_a_damaged_block_is_a_link_error(reply):
    wire, _ = connect({"C?": reply})
    with pytest.raises(LinkError):
        wire.ask_array("C?", "<f4", 2)
    assert wire.ask("B?", replies.number) == 2


def test_a_refused_setting_names_the_instrument_the_command_and_the_cause():
    wire, script = connect({})
    script.table["SYST:ERR?"] = ['-222,"Data out of range"', CLEAR]
    with pytest.raises(InstrumentError, match=r"unit: after 'X 5', it reports error -222 \('Data out of range'\)"):
        wire.set("X 5")
    wire.set("X 1")


def test_a_question_that_gets_no_reply_is_explained_from_the_error_queue():
    wire, script = connect({})
    script.table["SYST:ERR?"] = ['-113,"Undefined header"', CLEAR]
    with pytest.raises(LinkTimeoutError, match="Undefined header"):
        wire.ask("Z?", replies.number)


def test_errors_left_by_an_earlier_process_are_not_blamed_on_the_next_command():
    wire, _ = connect({"SYST:ERR?": ['-113,"Undefined header"'] * 29 + ['-350,"Queue overflow"', CLEAR]})
    wire.set("X 1")


def test_an_error_queue_that_never_empties_does_not_stop_connecting():
    wire, _ = connect({"SYST:ERR?": '-300,"Device error"'})
    assert wire.ask("B?", replies.number) == 2


def test_another_instrument_at_the_address_is_named():
    with pytest.raises(InstrumentError, match=r"answers 'Other,Y2,5,1', which is not the identity of an Acme X1"):
        connect({"*IDN?": "Other,Y2,5,1"})


def test_an_identity_that_was_cut_short_is_not_believed():
    with pytest.raises(LinkError):
        connect({"*IDN?": [IDENTITY[:-2], IDENTITY]})


@pytest.mark.parametrize(
    ("resource", "writes"),
    [
        ("TCPIP::192.0.2.1::5025::SOCKET", [b"X 1\nY 2\nSYST:ERR?\n"]),
        ("ASRL3::INSTR", [b"X 1\nY 2\nSYST:ERR?\n"]),
        ("GPIB0::20::INSTR", [b"X 1\n", b"Y 2\n", b"SYST:ERR?\n"]),
        ("USB0::0x1313::0x8078::P1::INSTR", [b"X 1\n", b"Y 2\n", b"SYST:ERR?\n"]),
        ("TCPIP::192.0.2.1::INSTR", [b"X 1\n", b"Y 2\n", b"SYST:ERR?\n"]),
    ],
)
def test_commands_share_a_write_only_where_a_write_is_not_a_message(resource, writes):
    wire, script = connect({}, resource)
    wire.set("X 1", "Y 2")
    assert script.writes == writes


def test_a_begun_question_is_asked_once_and_never_answers_another():
    wire, script = connect({"A?": ["1", "3", "5"]})
    wire.begin("A?", wire.read_line)
    assert wire.ask("A?", replies.number) == 1
    assert script.lines == ["A?"]
    wire.begin("A?", wire.read_line)
    assert wire.ask("B?", replies.number) == 2
    assert wire.ask("A?", replies.number) == 5


def test_a_closed_wire_does_not_reconnect_by_itself():
    wire, script = connect({})
    wire.close()
    with pytest.raises(LinkError, match="not connected"):
        wire.ask("A?", replies.number)
    assert script.writes == []


def test_no_other_thread_writes_between_a_question_and_its_answer():
    wire, script = connect({})
    answers = []
    other = threading.Thread(target=lambda: answers.append(wire.ask("B?", replies.number)))

    def read_slowly():
        other.start()
        other.join(0.05)
        assert script.lines == ["A?"]
        return wire.read_line()

    assert wire.exchange("A?", read_slowly) == "1"
    other.join()
    assert answers == [2]
