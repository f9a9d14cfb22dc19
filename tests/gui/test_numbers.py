import pytest
from hypothesis import given
from hypothesis import strategies as st

from aeflab.errors import InputError
from aeflab_gui.widgets.numbers import parse_number


@pytest.mark.parametrize(
    ("text", "unit", "value"),
    [
        ("1550,1234", "nm", 1550.1234),
        ("1.5501234 µm", "nm", 1550.1234),
        ("\N{MINUS SIGN}3 dbm", "dBm", -3),
        ("250mV", "V", 0.25),
        (" ,5 ", "%", 0.5),
        ("0.5%", "%", 0.5),
        ("5e-5", "s", 5e-5),
        ("2 h", "s", 7200),
        ("3\N{NO-BREAK SPACE}600", "s", 3600),
        ("0,125", "", 0.125),
        ("25 C", "°C", 25),
    ],
)
def test_a_number_is_read_as_people_type_it(text, unit, value):
    assert parse_number(text, unit) == value


@pytest.mark.parametrize("text", ["", "nan", "inf", "1e999", "1.2.3", "1,234.5", "3 nm", "5%", "1_0", "--1", "1 2"])
def test_what_is_no_number_of_volts_is_refused(text):
    with pytest.raises(InputError, match="Type"):
        parse_number(text, "V")


def test_a_comma_that_may_group_thousands_is_refused_unless_that_is_out_of_range():
    assert parse_number("2,500", "V", largest=10) == 2.5
    with pytest.raises(InputError, match=r"3\.600 or 3600"):
        parse_number("3,600", "s", largest=1e8)


@given(st.floats(allow_nan=False, allow_infinity=False))
def test_every_digit_is_kept(value):
    assert parse_number(repr(value)) == value
