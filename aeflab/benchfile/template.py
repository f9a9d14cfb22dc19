"""The commented bench file that a lab starts from."""

from pathlib import Path

from aeflab.benchfile.schema import FORMAT_VERSION
from aeflab.errors import InputError

MAX_RINGS = 30
_DAC_CHANNELS, _METER_CHANNELS = 24, 8

_TEXT = """\
# A bench file for aeflab. Every number is bare: its unit is in its key.
# 1. Edit the instruments, the chip and the limits.
# 2. aeflab doctor --bench FILE            checks every connection, and moves nothing
# 3. aeflab doctor --bench FILE --wiring   drives each channel, to find wiring mistakes
format: {format}
name: my bench
# visa_library: "@ivi"  # for a vendor's VISA, which GPIB and USB usually need

# The names are yours to choose. The drivers are:
#   lasers       keysight-n777x, keysight-8164b, santec-tsl570, keysight-n7714a
#   attenuator   keysight-n776x
#   meters       keysight-n774x, thorlabs-pm
#   sources      qdac2, qontrol-q8iv, stahl-hv, keithley-2400
#   TECs         arroyo-5305, thorlabs-ted4015
# The addresses below are examples. ASRL3::INSTR is COM3; on Linux write ASRL/dev/ttyUSB0::INSTR.
# Set triggers_meters to yes once that instrument's trigger output is cabled to every meter.
# Until then sweeps and scans go step by step, which is slower.
instruments:
{instruments}

# Nominal values, here those of the paper's ring. Calibration starts from them and measures the rest.
chip:
  name: my chip  # a calibration is tied to this name, so give each chip its own
  topology: single  # or wdm, splitter, shared
  resonance_nm: 1550.0
  fsr_nm: 8.29
  q_loaded: 25200
  drop_peak: 0.95  # the share that a ring drops on resonance
  stage_loss_db: 0.58
  coupling_loss_db: 3.0  # in and out together
  tuning_pm_per_v: 9.07
  heater_ohm: 600  # measure this: the power limit is enforced through it
  heater_nm_per_w: 10.0
  heater_crosstalk: 0.05  # the share of a heater's shift that each neighbour gets
  temperature_c: 25.0
  # A port is an instrument's name and its channel, numbered as on the instrument. A Qontrol counts from 0.
  channels:
    - {{laser: laser/1, attenuator: voa/1, output: meter/1}}  # with no attenuator, leave that key out
  # In the order that the light meets them. A monitor is the meter on that ring's through port.
  rings:
{rings}

# Nothing in aeflab can pass these. They are examples: put in what YOUR chip survives.
limits:
  electrode_max_v: 10.0  # plus and minus
  electrode_slew_v_per_s: 1000
  heater_max_v: 12.0
  heater_max_w: 0.24
  heater_slew_v_per_s: 200
  max_step_v: 1.0  # the largest step of a source that cannot ramp by itself
  laser_max_dbm: 10.0
  temperature_min_c: 15.0
  temperature_max_c: 45.0
"""


def template(rings: int) -> str:
    if not 1 <= rings <= MAX_RINGS:
        raise InputError(f"a cascade has 1 to {MAX_RINGS} rings, not {rings}.")
    electrodes = [_port("dac", index, _DAC_CHANNELS) for index in range(rings)]
    meters = [_port("meter", index, _METER_CHANNELS) for index in range(rings + 1)]
    networked = {"laser": "keysight-n777x", "voa": "keysight-n776x"}
    networked |= {port.split("/")[0]: "keysight-n774x" for port in meters}
    networked |= {port.split("/")[0]: "qdac2" for port in electrodes}
    entries = [
        (name, driver, f"TCPIP::192.0.2.{number}::5025::SOCKET")
        for number, (name, driver) in enumerate(networked.items(), start=10)
    ]
    entries += [("heaters", "qontrol-q8iv", "ASRL3::INSTR"), ("tec", "arroyo-5305", "ASRL4::INSTR")]
    instruments = [
        f'  {name + ":":8} {{driver: {driver + ",":15} resource: "{resource}"'
        + (", triggers_meters: no}" if name in ("laser", "dac") else "}")
        for name, driver, resource in entries
    ]
    wiring = [
        f"    - {{electrode: {electrodes[index]}, heater: heaters/{index}, monitor: {meters[index + 1]}}}"
        for index in range(rings)
    ]
    return _TEXT.format(format=FORMAT_VERSION, instruments="\n".join(instruments), rings="\n".join(wiring))


def write_template(path: Path, rings: int) -> None:
    text = template(rings)
    if not path.parent.is_dir():
        raise InputError(f"{path}: there is no folder {path.parent}. Make it, or choose another place.")
    if path.exists() or path.is_symlink():
        raise InputError(f"{path} exists, and init never replaces a file. Choose another name.")
    with path.open("x", encoding="utf-8") as file:
        file.write(text)


def _port(stem: str, index: int, channels: int) -> str:
    unit, channel = divmod(index, channels)
    return f"{stem}{unit + 1 if unit else ''}/{channel + 1}"
