"""Keysight's N7711A and N7714A sources: a laser on each port, set and held, with no sweeps."""

from dataclasses import replace

from aeflab.bench.roles import Identity
from aeflab.errors import InstrumentError
from aeflab_drivers import keysight, replies
from aeflab_drivers.lasers.base import RESOLUTION_NM
from aeflab_drivers.lasers.keysight_swept import KeysightSource
from aeflab_drivers.transport.wire import RefusedError

_STEP_NM = 0.0008
"""It is thought to tune in steps of 100 MHz."""


class KeysightN7714A(KeysightSource):
    dialect = keysight.lightwave("a Keysight N7714A source", r"N771[14]A")
    tuning_timeout_s = 60.0
    tuning_poll_s = 0.25

    def learn(self, identity: Identity) -> None:
        self.channels = (1, 2, 3, 4) if "14" in identity.model else (1,)
        super().learn(identity)
        self.wavelength_span_nm = replace(self.wavelength_span_nm, step=_STEP_NM)

    def set_wavelength_nm(self, channel: int, wavelength_nm: float) -> None:
        source = self._source(channel)
        self.require(wavelength_nm, self.wavelength_span_nm, "a wavelength", "nm")
        with self.wire.lock:
            if not self.wire.ask(f"{source}:WAV:AUTO?", replies.switch):
                self._leave_grid(channel)
            # A retune darkens the port for many seconds, even one to the same wavelength.
            elif self._is_at(channel, wavelength_nm):
                self._wavelengths_nm[channel] = wavelength_nm
                return
            super().set_wavelength_nm(channel, wavelength_nm)

    def _is_at(self, channel: int, wavelength_nm: float) -> bool:
        tolerance_nm = _STEP_NM if self._wavelengths_nm.get(channel) == wavelength_nm else RESOLUTION_NM / 2
        return abs(self.wavelength_nm(channel) - wavelength_nm) < tolerance_nm

    def _leave_grid(self, channel: int) -> None:
        command = f"{self._source(channel)}:WAV:AUTO ON"
        try:
            self.wire.set(command)
        except RefusedError:
            if not self.output(channel):
                raise
            # Some units change mode only while the port is off.
            self.set_output(channel, False)
            try:
                self.wire.set(command)
                self.set_output(channel, True)
            except InstrumentError:
                self._outputs[channel] = True
                raise
