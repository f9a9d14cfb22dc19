"""A DAQ card's one converter, which visits the inputs in turn. The figures are those of NI's 6363."""

import math
from collections.abc import Sequence

import numpy as np

from aeflab.arrays import FloatArray
from aeflab_sim.devices.analogue.capture import Codes
from aeflab_sim.devices.analogue.signals import Signal
from aeflab_sim.randomness import stream
from aeflab_sim.settings.virtual import VirtualSettings

NOISE_V = {0.1: 17e-6, 0.2: 21e-6, 0.5: 27e-6, 1.0: 38e-6, 2.0: 64e-6, 5.0: 157e-6, 10.0: 315e-6}
"""The rms noise of a sample on each range."""
CONVERSION_S = 1e-6

_OVER_RANGE = 1.05
"""The codes reach this far past a range, which leaves room for the card's calibration."""
_PADDING_S = 1e-5
_APERTURE_DELAY_S = 2.5e-7
_GAIN_SIGMA, _OFFSET_SIGMA = 25e-6, 7e-6
"""Of each range, as shares of it: half the residual errors of the specification."""
_SETTLING_S, _CABLE_F = 1.03e-7, 2.5e-10
"""The amplifier settles to 60 ppm in 1 us, and the source has to charge a few metres of cable besides."""


class Multiplexer:
    """Converts some signals, each on its range, for one acquisition."""

    def __init__(
        self,
        settings: VirtualSettings,
        name: str,
        rng: np.random.Generator,
        inputs: Sequence[tuple[Signal, float]],
        scan_s: float,
    ) -> None:
        self._rng = rng
        self._followers = [signal.follow() for signal, _ in inputs]
        ranges_v = np.array([range_v for _, range_v in inputs])
        self._top_code = 2 ** (settings.daq_bits - 1)
        self.steps_v = _OVER_RANGE * ranges_v / self._top_code
        self._noise_v = np.array([NOISE_V[range_v] for range_v in ranges_v])
        draws = stream(settings.seed, f"ranges of {name}").standard_normal((len(NOISE_V), 2))
        draws = draws[[list(NOISE_V).index(range_v) for range_v in ranges_v]]
        self._gains, self._offsets_v = 1 + _GAIN_SIGMA * draws[:, 0], _OFFSET_SIGMA * ranges_v * draws[:, 1]
        self.apart_s = min(CONVERSION_S + _PADDING_S, scan_s / len(inputs))
        unsettled = [math.exp(-self.apart_s / (_SETTLING_S + signal.source_ohm * _CABLE_F)) for signal, _ in inputs]
        self._leaks = np.minimum(np.array(unsettled) + 10 ** (-settings.daq_crosstalk_db / 20), 1.0)
        self._last_v: float | None = None

    def convert(self, scans_s: FloatArray) -> Codes:
        true_v = np.empty((len(scans_s), len(self._followers)))
        for index, follower in enumerate(self._followers):
            times_s = scans_s + _APERTURE_DELAY_S + index * self.apart_s
            true_v[:, index] = follower(times_s, times_s)
        if len(self._followers) > 1:
            # Each conversion keeps a little of the one before.
            before_v = np.roll(true_v, 1)
            before_v[0, 0] = true_v[0, 0] if self._last_v is None else self._last_v
            self._last_v = float(true_v[-1, -1])
            true_v += self._leaks * (before_v - true_v)
        seen_v = self._gains * true_v + self._offsets_v + self._noise_v * self._rng.standard_normal(true_v.shape)
        return np.asarray(np.rint(seen_v / self.steps_v).clip(-self._top_code, self._top_code - 1), dtype=np.int16)
