"""What each meter port and each voltage input sees."""

import math
from collections.abc import Mapping
from functools import partial

import numpy as np

from aeflab.arrays import FloatArray, IntArray
from aeflab.benchfile.schema import BenchConfig, Photodiode, Port
from aeflab_sim.chip.live import LiveChip
from aeflab_sim.devices.analogue.signals import AmplifiedPhotodiode, OverWindows, TriggerPulses
from aeflab_sim.emulators.base import Emulator
from aeflab_sim.emulators.inputs.base import InputEmulator
from aeflab_sim.rig import side_optics
from aeflab_sim.rig.cabling import Cabling
from aeflab_sim.settings.virtual import VirtualSettings

_UNDESCRIBED_FULL_V = 4.0
"""An interferometer or a gas cell whose photodiode the bench file leaves out gives this at full laser power."""
_STEADY_NODES_S = 2e-4
"""While nothing is driven, the light is worked out this often and joined by straight lines: enough for vibration."""


def connect_detectors(
    config: BenchConfig, settings: VirtualSettings, emulators: Mapping[str, Emulator], cabling: Cabling, live: LiveChip
) -> None:
    fibres, beside = cabling.fibres(), _beside_the_chip(config, settings, cabling, live)
    for name, emulator in emulators.items():
        if emulator.meter is not None and cabling.plays(name, "meter"):
            ports = [Port(name, channel) for channel in emulator.meter_channels]
            columns = np.array([fibres.get(port, live.fibres - 1) for port in ports])
            others = {index: beside[port] for index, port in enumerate(ports) if port in beside}
            emulator.meter.light = partial(_at_a_meter, live, columns, others)
    undescribed = Photodiode(
        gain_v_per_a=_UNDESCRIBED_FULL_V / settings.tap_share / 10 ** (config.limits.laser_max_dbm / 10 - 3)
    )
    for port in dict.fromkeys([*config.photodiodes, *config.chip.detectors.values()]):
        if not isinstance(reader := emulators.get(port.instrument), InputEmulator):
            continue
        if port == config.chip.sweep_pulses:
            reader.inputs.signals[port.channel] = TriggerPulses(reader.site.meter_cable)
            continue
        light = (
            partial(_at_a_photodiode, live, fibres[port]) if port in fibres else beside.get(port, side_optics.darkness)
        )
        nominal = config.photodiodes.get(port, undescribed)
        reader.inputs.signals[port.channel] = AmplifiedPhotodiode(nominal, settings, str(port), light)


def _beside_the_chip(
    config: BenchConfig, settings: VirtualSettings, cabling: Cabling, live: LiveChip
) -> dict[Port, OverWindows]:
    chip, lights = config.chip, {}
    if chip.tap is not None:
        lights[chip.tap] = side_optics.tap_light(settings, live.beams)
    if (beam := cabling.beam(chip.sweep_laser or chip.channels[0].laser, None, np.ones(1))) is not None:
        if chip.interferometer is not None:
            lights[chip.interferometer.detector] = side_optics.interferometer_light(settings, chip.interferometer, beam)
        if chip.reference_line is not None:
            lights[chip.reference_line.detector] = side_optics.reference_light(settings, chip.reference_line, beam)
    return {port: light for named, light in lights.items() if (port := cabling.actual_detector(named)) is not None}


def _at_a_meter(
    live: LiveChip, columns: IntArray, others: Mapping[int, OverWindows], starts_s: FloatArray, ends_s: FloatArray
) -> FloatArray:
    powers_w = live.mean_powers_w(starts_s, ends_s).take(columns, axis=1)
    for index, light in others.items():
        powers_w[:, index] = light(starts_s, ends_s)
    return powers_w


def _at_a_photodiode(live: LiveChip, fibre: int, starts_s: FloatArray, ends_s: FloatArray) -> FloatArray:
    first_s, last_s = float(starts_s[0]), float(ends_s[-1])
    nodes = math.ceil((last_s - first_s) / _STEADY_NODES_S) + 2
    if 2 * nodes < len(starts_s) and not _is_driven(live, first_s, last_s):
        times_s = np.linspace(first_s, last_s, nodes)
        return np.asarray(np.interp((starts_s + ends_s) / 2, times_s, live.mean_powers_w(times_s, times_s)[:, fibre]))
    return live.mean_powers_w(starts_s, ends_s)[:, fibre]


def _is_driven(live: LiveChip, first_s: float, last_s: float) -> bool:
    if any(beam.moving_until_s > first_s or beam.laser.speed_nm_per_s(first_s) for beam in live.beams):
        return True
    return bool(np.any(live.tuning.moves_within(np.array([first_s]), np.array([last_s]))))
