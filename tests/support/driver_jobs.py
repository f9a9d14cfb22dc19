"""A short job for each driver, as steps that can each be repeated."""

import numpy as np

from aeflab.bench.roles import MeterSettings, SlewedSource
from aeflab.errors import InstrumentError, StateLostError
from aeflab_sim.truth import true_resonances_nm


def tune(rack, laser):
    return [
        lambda: laser.set_power_dbm(1, 7.5),
        lambda: laser.set_output(1, True),
        lambda: laser.set_wavelength_nm(1, 1551.234),
        laser.wait_settled,
        lambda: [round(laser.wavelength_nm(1), 3), laser.power_dbm(1), laser.output(1)],
    ]


def sweep(rack, laser):
    def swept_nm():
        plan = laser.prepare_sweep(1550.0, 1550.5, 0.01, 1e-3)
        return [plan.period_s >= 0.999e-3, *np.round(laser.run_sweep(), 2)]

    return [*tune(rack, laser), swept_nm]


def sweep_against_time(rack, laser):
    def end_nm():
        plan = laser.prepare_timed_sweep(1550.0, 1550.5, 5.0)
        laser.start_timed_sweep()
        laser.finish_timed_sweep()
        laser.stop_sweep()
        return plan.stop_nm

    return [*tune(rack, laser), end_nm]


def attenuate(rack, attenuator):
    return [
        lambda: attenuator.set_output(3, True),
        lambda: attenuator.set_attenuation_db(3, 12.345),
        attenuator.wait_settled,
        lambda: [attenuator.attenuation_db(3), attenuator.output(3)],
    ]


def read(rack, meter):
    rack.light(round(true_resonances_nm(rack.virtual)[0], 4))
    channels = list(meter.channels[:2])
    return [
        lambda: meter.configure(dict.fromkeys(channels, MeterSettings(1550.0, 0.01, 4e-3))),
        lambda: meter.start_reading(channels),
        lambda: meter.read_w(channels)[0],
        lambda: meter.read_w(channels[:1]),
    ]


def log(rack, meter):
    steps, source = read(rack, meter), rack.connect("dac")

    def logged_w():
        meter.arm_log([rack.drop], 3)
        source.arm_lists({1: np.array([0.0, 2.0, 4.0])}, 0.02, 0.001, leader=True)
        source.start_lists()
        source.finish_lists()
        source.set_voltages_v({1: 0.0})
        return meter.fetch_log_w()[:, 0]

    return [*steps, logged_w]


def drive(rack, source):
    channels = list(source.channels[:3])
    if isinstance(source, SlewedSource):
        source.limit_slew(channels, 100.0)
    return [
        lambda: source.set_voltages_v(dict.fromkeys(channels, 0.5)),
        lambda: source.set_voltages_v({channel: 1.0 + place for place, channel in enumerate(channels)}),
        source.wait_settled,
        lambda: source.voltages_v(channels),
        lambda: source.voltages_v(channels[-1:]),
    ]


def play(rack, source):
    def played_v():
        source.arm_lists({1: np.array([1.0, 2.0]), 2: np.array([2.0, -1.0])}, 0.1, 0.05, leader=True)
        source.start_lists()
        source.finish_lists()
        return source.voltages_v([1, 2, 3])

    return [*drive(rack, source), played_v]


def hold(rack, tec):
    return [lambda: tec.set_setpoint_c(27.5), lambda: tec.set_output(True), lambda: [tec.setpoint_c(), tec.output()]]


JOBS = {
    "laser=keysight-n777x": sweep,
    "laser=keysight-8164b": sweep,
    "laser=santec-tsl570": sweep,
    "laser=santec-tsl550": sweep,
    "laser=santec-tsl550,tsl550_commands=santec": sweep,
    "laser=toptica-ctl": sweep_against_time,
    "laser=exfo-t100s": sweep_against_time,
    "laser=keysight-n7714a,n7714a_tune_s=1": tune,
    "attenuator=keysight-n776x": attenuate,
    "meter=keysight-n774x": log,
    "meter=keysight-816x-sensor": log,
    "meter=santec-mpm": log,
    "meter=thorlabs-pm": read,
    "electrodes=qdac2": play,
    "electrodes=stahl-hv": drive,
    "electrodes=keithley-2400": drive,
    "electrodes=keithley-2600": drive,
    "heaters=qontrol-q8iv": drive,
    "tec=arroyo-5305": hold,
    "tec=thorlabs-ted4015": hold,
    "tec=srs-ldc50x": hold,
}


def persevere(driver, step):
    """As the bench does: recover, and repeat."""
    for attempt in range(3):
        try:
            if attempt:
                driver.recover()
            return step()
        except InstrumentError as error:
            assert str(error).startswith(f"{driver.name}: ")  # noqa: PT017
            if attempt == 2 or isinstance(error, StateLostError):
                raise
    return None


def run(rack, job, **fault):
    """The numbers that a job gives, and how many messages it takes."""
    driver = rack.connect()
    steps, before = job(rack, driver), rack.virtual.exchanges(rack.name)
    if fault:
        rack.virtual.inject(instrument=rack.name, **fault)
    results = [persevere(driver, step) for step in [*steps, driver.check]]
    return np.hstack([r for r in results if r is not None]), rack.virtual.exchanges(rack.name) - before
