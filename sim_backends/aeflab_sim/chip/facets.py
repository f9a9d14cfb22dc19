"""The chip's facets: how much light passes between a fibre and its waveguide, and how much strays past."""

import math

import numpy as np

from aeflab.arrays import FloatArray
from aeflab_sim.randomness import stream
from aeflab_sim.settings.virtual import VirtualSettings

_ROLLOFF_AT_NM = 30.0
"""A facet loses ``facet_rolloff_db`` more this far from the drawn resonance, so 3 dB makes an envelope 60 nm wide."""
_RIPPLE_PERIOD_NM = (0.09, 0.11)
_STRAY_SPREAD_DB = 1.5
_NEPERS_PER_DB = math.log(10) / 10


class Facets:
    """The exits are the end of each bus, then the monitors."""

    def __init__(self, settings: VirtualSettings, exits: int) -> None:
        self._settings = settings
        draws = np.array([stream(settings.seed, "facet", place).random(3) for place in range(exits + 1)]).T
        losses_db = np.maximum(settings.coupling_loss_db / 2 + settings.facet_spread_db * (2 * draws[0] - 1), 0.0)
        self.entrance, self.exits = float(10 ** (-losses_db[0] / 10)), 10 ** (-losses_db[1:] / 10)
        self._ripple_per_nm = 2 * np.pi / np.interp(draws[1, 1:], (0, 1), _RIPPLE_PERIOD_NM)
        self._ripple_phases = 2 * np.pi * draws[2, 1:]

    def envelope(self, wavelengths_nm: FloatArray) -> FloatArray | float:
        """What any one facet passes, against the centre of its band."""
        if not (rolloff_db := self._settings.facet_rolloff_db):
            return 1.0
        away = (wavelengths_nm - self._settings.resonance_nm) / _ROLLOFF_AT_NM
        return np.asarray(np.exp(-_NEPERS_PER_DB * rolloff_db * away * away))

    def leaving(self, wavelengths_nm: FloatArray) -> FloatArray:
        """What each exit passes, on a new last axis."""
        wavelengths_nm = wavelengths_nm[..., np.newaxis]
        passed = np.multiply(self.exits, self.envelope(wavelengths_nm), order="F")
        if ripple_db := self._settings.facet_ripple_db:
            phases = np.multiply(self._ripple_per_nm, wavelengths_nm - self._settings.resonance_nm, order="F")
            # Single precision is several times faster, and good to 1e-5 of the light.
            ripple = 1 + np.cos(phases + self._ripple_phases, dtype=np.float32)
            passed = passed * np.exp(-_NEPERS_PER_DB * ripple_db / 2 * ripple)
        return np.asarray(passed)


def stray_shares(settings: VirtualSettings, fibres: int) -> FloatArray:
    """The share of the input that reaches each fibre past the waveguides."""
    errors_db = stream(settings.seed, "stray light").uniform(-_STRAY_SPREAD_DB, _STRAY_SPREAD_DB, fibres)
    return np.asarray(settings.stray_light * 10 ** (errors_db / 10))
