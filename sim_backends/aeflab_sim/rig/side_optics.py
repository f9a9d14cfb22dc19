"""The light at the detectors that do not look at the chip: a tap, a fibre interferometer and a gas cell."""

import math
from collections.abc import Sequence

import numpy as np

from aeflab.arrays import FloatArray
from aeflab.benchfile.schema import Interferometer, ReferenceLine
from aeflab_sim.chip.beams import Beam
from aeflab_sim.devices.analogue.signals import OverWindows
from aeflab_sim.devices.laser import LIGHT_NM_THZ
from aeflab_sim.randomness import stream
from aeflab_sim.settings.virtual import VirtualSettings

_PHASE_DRIFT_RAD_PER_S = 0.05
"""Of a spool of fibre in a foam box."""


def darkness(starts_s: FloatArray, ends_s: FloatArray) -> FloatArray:
    return np.zeros(len(starts_s))


def tap_light(settings: VirtualSettings, beams: Sequence[Beam]) -> OverWindows:
    """After the attenuators, and before the fibre that couples to the chip."""

    def light_w(starts_s: FloatArray, ends_s: FloatArray) -> FloatArray:
        lit = (beam.powers_w((starts_s + ends_s) / 2) for beam in beams if beam.is_lit)
        return np.zeros(len(starts_s)) + settings.tap_share * sum(lit)

    return light_w


def interferometer_light(settings: VirtualSettings, nominal: Interferometer, beam: Beam) -> OverWindows:
    """Lit by the laser itself, before any attenuator."""
    rng = stream(settings.seed, "interferometer")
    fsr_thz = 1e-6 * (nominal.fsr_mhz or settings.interferometer_fsr_mhz)
    fsr_thz *= math.exp(settings.interferometer_fsr_sigma * rng.standard_normal())
    drift = _PHASE_DRIFT_RAD_PER_S * rng.standard_normal()

    def light_w(starts_s: FloatArray, ends_s: FloatArray) -> FloatArray:
        first, last = (LIGHT_NM_THZ / _true_nm(beam, times_s) / fsr_thz for times_s in (starts_s, ends_s))
        fringes = np.cos(np.pi * (first + last) + drift * starts_s) * np.sinc(last - first)
        return np.asarray(_share_w(settings, beam, starts_s) * (1 + settings.interferometer_visibility * fringes) / 2)

    return light_w


def reference_light(settings: VirtualSettings, nominal: ReferenceLine, beam: Beam) -> OverWindows:
    """One Lorentzian dip, exactly where the bench file says."""

    def light_w(starts_s: FloatArray, ends_s: FloatArray) -> FloatArray:
        off_pm = 1e3 * (_true_nm(beam, (starts_s + ends_s) / 2) - nominal.wavelength_nm)
        absorbed = settings.reference_line_depth / (1 + (2 * off_pm / settings.reference_line_width_pm) ** 2)
        return np.asarray(_share_w(settings, beam, starts_s) * (1 - absorbed))

    return light_w


def _true_nm(beam: Beam, times_s: FloatArray) -> FloatArray:
    return np.zeros(len(times_s)) + beam.laser.wavelengths_nm(times_s) + beam.errors.at_nm(times_s)


def _share_w(settings: VirtualSettings, beam: Beam, times_s: FloatArray) -> FloatArray | float:
    return settings.tap_share * beam.laser.powers_w(times_s) if beam.laser.emits else 0.0
