"""Keysight's N774x multiport power meters."""

from collections.abc import Iterable, Sequence

import numpy as np

from aeflab.bench.roles import Identity, MeterSettings, Span
from aeflab_drivers import keysight, replies
from aeflab_drivers.meters.keysight import KeysightMeter, Question, full_scale_w, range_holding

_RANGES_DBM = (-30, -20, -10, 0, 10)
_PORTS = {"2": 2, "3": 4, "4": 4, "5": 8, "7": 2, "8": 4}
"""By the model's last digit."""


class KeysightN774x(KeysightMeter):
    dialect = keysight.lightwave("a Keysight N774x meter", r"N774[234578][AC]")
    averaging_span_s = Span(1e-6, 10.0, 1e-6)
    max_log_points = 1_000_000

    def forget(self) -> None:
        super().forget()
        self._applied: dict[int, MeterSettings] = {}

    def learn(self, identity: Identity) -> None:
        self.channels = self._logging = tuple(range(1, _PORTS[identity.model[4]] + 1))
        self.wavelength_span_nm = Span(1250.0, 1625.0 if identity.model[5] in "Aa" else 1650.0)

    def _modules(self, channels: Iterable[int]) -> tuple[int, ...]:
        return tuple(dict.fromkeys(channels))

    def _sense(self, channel: int) -> str:
        return f"SENS{channel}"

    def _route_triggers(self) -> None:
        keysight.enable_trigger_connectors(self.wire)

    def _apply(self, channels: Sequence[int]) -> None:
        self._prepare()
        # READ:POW:ALL? waits for the slowest port, so those that are not in use get the averaging time too.
        averaging = f"{self._averaging_us}US"
        stale = [n for n in channels if self._applied.get(n) != self._wanted[n]]
        if not stale and self._sent.get("SENS1:POW:ATIM") == averaging:
            return
        # Automatic gain favours dynamic range, and follows a narrow dip too slowly.
        wanted = {f"SENS{n}:POW:GAIN:AUTO": "0" for n in self.channels}
        wanted |= {f"SENS{n}:POW:ATIM": averaging for n in self.channels}
        for n in stale:
            self._applied.pop(n, None)
            # Each new wavelength disturbs ranging, and the detector's response is flat over far more than 10 pm.
            wanted[f"SENS{n}:POW:WAV"] = f"{self._wanted[n].wavelength_nm:.2f}NM"
            if (power_w := self._wanted[n].full_scale_w) is None:
                wanted[f"SENS{n}:POW:RANG:AUTO"] = "1"
                self._sent.pop(f"SENS{n}:POW:RANG", None)
            else:
                wanted[f"SENS{n}:POW:RANG:AUTO"] = "0"
                wanted[f"SENS{n}:POW:RANG"] = f"{range_holding(power_w, _RANGES_DBM)}DBM"
        self._send_changes(wanted)
        self._applied.update({n: self._wanted[n] for n in stale})

    def _full_scale_w(self, channel: int) -> float:
        power_w = self._wanted[channel].full_scale_w
        return full_scale_w(_RANGES_DBM[-1] if power_w is None else range_holding(power_w, _RANGES_DBM))

    def _question(self, channels: Sequence[int]) -> Question:
        if len(channels) == 1:
            return Question(f"READ{channels[0]}:POW?", lambda: np.array([replies.scientific(self.wire.read_line())]))
        places = [channel - 1 for channel in channels]
        return Question("READ:POW:ALL?", lambda: self.wire.read_array("<f4", len(self.channels))[places])

    def zero(self, channels: Sequence[int]) -> bool:
        """It zeroes all its ports, since the command for one port is unconfirmed."""
        self.require_channels(channels)
        return self._zero_with(["SENS:CORR:COLL:ZERO:ALL"])
