"""Sources that the bench ramps step by step, and that come back from a restart at 0 V."""

from abc import abstractmethod
from collections.abc import Mapping
from typing import ClassVar

from aeflab.bench.roles import VoltageSource
from aeflab_drivers.base import Driver

_POLL_S = 0.1


class SteppedSource(Driver, VoltageSource):
    """After a restart the next small step would be a jump from 0 V, so one live channel is read before each step."""

    readback_lag_s: ClassVar[float] = 0.1

    def forget(self) -> None:
        self._levels_v: dict[int, float] = {}

    @abstractmethod
    def _send_levels(self, voltages_v: Mapping[int, float]) -> None: ...

    def set_voltages_v(self, voltages_v: Mapping[int, float]) -> None:
        self.require_channels(voltages_v)
        for level_v in voltages_v.values():
            self.require(level_v, self.voltage_span_v, "a level", "V")
        with self.wire.lock:
            if any(voltages_v.values()):
                self._require_no_restart()
            for channel in voltages_v:
                self._levels_v.pop(channel, None)
            self._send_levels(voltages_v)
            self._levels_v.update(voltages_v)

    def _require_no_restart(self) -> None:
        channel, level_v = max(self._levels_v.items(), key=lambda item: abs(item[1]), default=(0, 0.0))
        if abs(level_v) < 3 * self.readback_tolerance_v:
            return
        for _ in range(round(self.readback_lag_s / _POLL_S) + 1):
            if abs(self.voltages_v([channel])[0]) > self.readback_tolerance_v:
                return
            self.clock.sleep(_POLL_S)
        raise self.changed(f"channel {channel} was set to {level_v:.3f} V and has fallen to 0 V")

    def check(self) -> None:
        with self.wire.lock:
            # Neither kind has an error queue. Any question brings out the errors that are waiting on the line.
            self.voltages_v(self.channels[:1])
            self._require_no_restart()
