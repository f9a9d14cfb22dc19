"""The names of resources."""

import pytest
from pyvisa.rname import parse_resource_name

from aeflab_drivers.transport.resources import is_serial, visa_name


@pytest.mark.parametrize(
    "written", ["COM3", "com3", " COM3: ", "ASRLCOM3", "ASRLCOM3::INSTR", r"\\.\COM3", "ASRL3::INSTR"]
)
def test_a_windows_port_is_understood_however_it_is_written(written):
    assert parse_resource_name(visa_name(written)).board == "3"
    assert is_serial(written)


def test_a_device_file_is_a_serial_port_and_other_names_are_left_alone():
    assert parse_resource_name(visa_name("/dev/ttyUSB0")).board == "/dev/ttyUSB0"
    assert visa_name("TCPIP::com3::5025::SOCKET") == "TCPIP::com3::5025::SOCKET"
