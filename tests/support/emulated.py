"""Drivers on their own, with no bench above them, in front of the emulators."""

import re
from functools import cache

import numpy as np

from aeflab.bench.loading.load import load_bench
from aeflab.bench.registry import find_driver
from aeflab.bench.roles import Link, MeterSettings
from aeflab_sim.backend import SimulatedBackend

# For each role: every driver, and every form of its protocol that the emulator knows.
LASERS = [
    "laser=keysight-n777x,keysight_opc_blocks=yes",
    "laser=keysight-n777x,keysight_opc_blocks=no,keysight_llog_clears=no",
    "laser=keysight-8164b",
    "laser=keysight-8164b,mainframe_crlf=yes,mainframe_slot=2",
    "laser=santec-tsl570",
    "laser=santec-tsl570,santec_scpi=yes,santec_spacing_reversed=yes,santec_power_log_float64=yes",
    "laser=santec-tsl550",
    "laser=santec-tsl550,tsl550_commands=santec",
    "laser=santec-tsl550,tsl550_commands=santec,tsl550_answers_all=no",
    "laser=toptica-ctl",
    "laser=toptica-ctl,toptica_firmware=1",
    "laser=exfo-t100s",
    "laser=exfo-t100s,t100s_gpib=yes",
    "laser=keysight-n7714a",
    "laser=keysight-n7714a,keysight_opc_blocks=yes",
]
SWEPT_LASERS = [form for form in LASERS if re.search("n777x|8164b|tsl5", form)]
TIMED_LASERS = [form for form in LASERS if re.search("tsl550|toptica|t100s", form)]
ATTENUATORS = ["attenuator=keysight-n776x", "attenuator=keysight-n776x,attenuator_opc_waits=no"]
LOGGING_METERS = [
    "meter=keysight-n774x",
    "meter=keysight-n774x,meter_read_in_w=yes,meter_log_in_w=yes,meter_log_clips=yes,keysight_doubts_readings=yes",
    "meter=keysight-816x-sensor",
    "meter=keysight-816x-sensor,mainframe_firmware=2,mainframe_crlf=yes,keysight_doubts_readings=yes",
    "meter=santec-mpm",
    "meter=santec-mpm,mpm_block_terminated=yes",
]
METERS = [*LOGGING_METERS, "meter=thorlabs-pm", "meter=thorlabs-pm,thorlabs_short_exponents=yes"]
LIST_SOURCES = ["electrodes=qdac2", "electrodes=qdac2,qdac_error_space=no"]
SOURCES = [
    *LIST_SOURCES,
    "electrodes=stahl-hv",
    "electrodes=stahl-hv,stahl_echo=yes,stahl_lock_reversed=yes",
    "electrodes=keithley-2400",
    "electrodes=keithley-2600",
    "heaters=qontrol-q8iv",
    "heaters=qontrol-q8iv,qontrol_starred_serial=yes,rings=9",
]
TECS = ["tec=arroyo-5305", "tec=arroyo-5305,arroyo_crlf=no", "tec=thorlabs-ted4015", "tec=srs-ldc50x"]
EVERY_FORM = LASERS + ATTENUATORS + METERS + SOURCES + TECS

_NAMES = {"attenuator": "voa", "electrodes": "dac"}
_load = cache(load_bench)


class Emulated:
    """A chip of one ring, unless ``form`` says otherwise. Its first option names the instrument under test."""

    def __init__(self, form):
        self.config = _load(f"sim:high-q,{form}" + ("" if "rings=" in form else ",rings=1"))
        self.backend = self.virtual = SimulatedBackend(self.config)
        self.clock = self.backend.clock
        self.name = self.name_in(form)

    @staticmethod
    def name_in(form):
        role = form.partition("=")[0]
        return _NAMES.get(role, role)

    @property
    def meter(self):
        """The name of the meter at the chip's output."""
        return self.config.chip.channels[0].output.instrument

    @property
    def drop(self):
        """Its channel at the output."""
        return self.config.chip.channels[0].output.channel

    @property
    def through(self):
        """The channel at the first ring's through port."""
        return self.config.chip.rings[0].monitor.channel

    def unconnected(self, name=None, kind=None, timeout_s=3.0, **options):
        entry = self.config.instruments[name or self.name]
        over_gpib = entry.driver == "exfo-t100s" and self.virtual.rig.settings.t100s_gpib
        options |= {**entry.options, "interface": "gpib"} if over_gpib else entry.options
        link = Link(name or self.name, entry.resource, self.backend, self.clock, timeout_s, options=options)
        return (kind or find_driver(entry.driver))(link)

    def connect(self, name=None, kind=None, **options):
        driver = self.unconnected(name, kind, **options)
        driver.connect()
        return driver

    def light(self, wavelength_nm=1554.0, power_dbm=6.0):
        """Light on the chip, by default midway between two resonances. Returns the laser and the attenuator."""
        laser, attenuator = self.connect("laser"), self.connect("voa")
        laser.set_wavelength_nm(1, wavelength_nm)
        laser.set_power_dbm(1, power_dbm)
        laser.set_output(1, True)
        attenuator.set_attenuation_db(1, 0.0)
        attenuator.set_output(1, True)
        laser.wait_settled()
        attenuator.wait_settled()
        return laser, attenuator

    def through_w(self):
        """What a new meter driver reads at the first ring's through port."""
        port = self.config.chip.rings[0].monitor
        meter = self.connect(port.instrument)
        meter.configure({port.channel: MeterSettings(1550.0, 0.001)})
        return float(meter.read_w([port.channel])[0])

    def true_v(self, name=None):
        """What the outputs of a source really are."""
        with self.virtual.rig.present() as rig:
            outputs = rig.emulators[name or self.name].outputs
            return np.array([outputs.present_v(index) for index in range(outputs.count)])
