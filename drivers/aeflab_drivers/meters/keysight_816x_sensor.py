"""The power sensors in a Keysight 816x mainframe. A channel is ten times its slot, plus 1 or 2."""

import re
from collections.abc import Iterable, Sequence

import numpy as np

from aeflab.arrays import FloatArray
from aeflab.bench.roles import Identity, Link, Span
from aeflab.errors import InstrumentError
from aeflab_drivers import keysight, replies
from aeflab_drivers.meters.keysight import KeysightMeter, Question, full_scale_w, range_holding
from aeflab_drivers.transport.wire import RefusedError

_DUAL_SENSOR = re.compile(r"81635|81619")
_SENSOR = re.compile(r"8163[0-9]|8161[89]|8153[0-9]")
_ALSO_MEASURES = re.compile(r"8161[0-4]|815[67][5-8]")
"""Return-loss modules, and attenuators with a monitor. Their places in a reading of all meters are not known."""
_PARTS = re.compile(r"[ 0-9A-Za-z]*(?:,[ 0-9A-Za-z]*)+")
_FIRST_FIRMWARE_TO_READ_ALL = 3
_RANGES_DBM = tuple(range(-50, 40, 10))
"""Those worth asking for. Each module has some of them."""


class Keysight816xSensor(KeysightMeter):
    """The two channels of a dual sensor trigger, average and range automatically together, as channel 1 is told."""

    dialect = keysight.MAINFRAME
    shares_resource = True
    option_names = ("shortest_averaging_s", "max_log_points")
    wavelength_span_nm = Span(450.0, 1800.0)
    """Of all modules together. Each refuses what is outside its own."""

    def __init__(self, link: Link) -> None:
        super().__init__(link)
        self.averaging_span_s = Span(self.number_option("shortest_averaging_s", 1e-4, Span(1e-6, 1.0)), 10.0, 1e-6)
        self.max_log_points = self.whole_option("max_log_points", 20_000, 1, 1_000_000)

    def forget(self) -> None:
        super().forget()
        self._ranges_taken_dbm: dict[tuple[int, int], int] = {}
        self._ranges_dbm: dict[int, int] = {}
        self._block_points: dict[int, int] = {}

    def learn(self, identity: Identity) -> None:
        parts = self.wire.ask("*OPT?", lambda text: replies.matching(_PARTS, text)[0].split(","))
        channels: list[int] = []
        for slot, part in enumerate(parts, start=0 if identity.model.startswith("8164") else 1):
            if _SENSOR.search(part):
                channels += [10 * slot + 1, 10 * slot + 2] if _DUAL_SENSOR.search(part) else [10 * slot + 1]
        if not channels:
            raise InstrumentError(f"{self.name}: none of its slots holds a power sensor. Check the bench file.")
        self.channels, self._logging = tuple(channels), self._modules(channels)
        version = re.search(r"[0-9]+", identity.firmware)
        is_recent = version is not None and int(version[0]) >= _FIRST_FIRMWARE_TO_READ_ALL
        self._can_read_all = is_recent and not any(map(_ALSO_MEASURES.search, parts))

    def _modules(self, channels: Iterable[int]) -> tuple[int, ...]:
        return tuple(dict.fromkeys(channel // 10 for channel in channels))

    def _sense(self, channel: int) -> str:
        return f"SENS{channel // 10}:CHAN{channel % 10}"

    def _route_triggers(self) -> None:
        # The loop brings the pulses of a laser in this frame to the sensors, which would hear their own pulses too.
        self.clear_leftovers(*(f"TRIG{slot}:OUTP DIS" for slot in self._modules(self.channels)))
        routing = keysight.trigger_routing(self.wire)
        if routing in ("DIS", "DEF") or (routing == "PASS" and self.wire.is_shared):
            self.wire.set("TRIG:CONF LOOP")

    def _apply(self, channels: Sequence[int]) -> None:
        self._prepare()
        # A reading of all meters waits for the slowest, so those that are not in use get the averaging time too.
        wanted = {f"SENS{slot}:POW:ATIM": f"{self._averaging_us}US" for slot in self._modules(self.channels)}
        automatic = self._modules(n for n in channels if self._wanted[n].full_scale_w is None)
        wanted |= {f"SENS{slot}:POW:RANG:AUTO": str(int(slot in automatic)) for slot in self._modules(channels)}
        wanted |= {f"{self._sense(n)}:POW:WAV": f"{self._wanted[n].wavelength_nm:.2f}NM" for n in channels}
        for channel in self.channels:
            if channel // 10 in automatic:
                self._ranges_dbm.pop(channel, None)
                self._sent.pop(f"{self._sense(channel)}:POW:RANG", None)
        for channel in channels:
            if (power_w := self._wanted[channel].full_scale_w) is not None and channel // 10 not in automatic:
                self._ranges_dbm[channel] = self._range_taken_dbm(channel, range_holding(power_w, _RANGES_DBM))
                wanted[f"{self._sense(channel)}:POW:RANG"] = f"{self._ranges_dbm[channel]}DBM"
        self._send_changes(wanted)

    def _range_taken_dbm(self, channel: int, asked_dbm: int) -> int:
        """The nearest range that the module has, found by trying."""
        if (channel, asked_dbm) not in self._ranges_taken_dbm:
            header = f"{self._sense(channel)}:POW:RANG"
            self._send_changes({f"SENS{channel // 10}:POW:RANG:AUTO": "0"})
            self._sent.pop(header, None)
            try:
                self.wire.set(*self._stop_commands(), f"{header} {asked_dbm}DBM")
            except RefusedError as error:
                if asked_dbm == 0 or not self.not_understood.issuperset(error.codes):
                    raise
                taken_dbm = self._range_taken_dbm(channel, asked_dbm + (10 if asked_dbm < 0 else -10))
            else:
                taken_dbm = round(self.wire.ask(f"{header}?", replies.number))
            self._ranges_taken_dbm[channel, asked_dbm] = taken_dbm
        return self._ranges_taken_dbm[channel, asked_dbm]

    def _full_scale_w(self, channel: int) -> float:
        return full_scale_w(self._ranges_dbm.get(channel, _RANGES_DBM[-1]))

    def _question(self, channels: Sequence[int]) -> Question:
        slots = self._modules(channels)
        if self._can_read_all and list(channels) != [10 * slots[0] + 1]:
            places = [self.channels.index(channel) for channel in channels]
            query = f"READ{slots[0]}:POW:ALL?"
            return Question(query, lambda: self.wire.read_array("<f4", len(self.channels))[places])
        return Question(f"READ{slots[0]}:POW?", lambda: self._read_slot_by_slot(channels))

    def _read_slot_by_slot(self, channels: Sequence[int]) -> FloatArray:
        """The first slot has been asked already. Reading channel 1 measures channel 2 as well."""
        readings_w = {}
        for place, slot in enumerate(self._modules(channels)):
            if place:
                self.wire.write(f"READ{slot}:POW?")
            readings_w[10 * slot + 1] = replies.scientific(self.wire.read_line())
            if 10 * slot + 2 in channels:
                self.wire.write(f"FETC{slot}:CHAN2:POW?")
                readings_w[10 * slot + 2] = replies.scientific(self.wire.read_line())
        return np.array([readings_w[channel] for channel in channels])

    def _logged_w(self, channel: int, points: int) -> FloatArray:
        result, slot = f"{self._sense(channel)}:FUNC:RES", channel // 10
        if slot not in self._block_points:
            self._block_points[slot] = max(self.wire.ask(f"SENS{slot}:FUNC:RES:MAXB?", replies.integer), 1)
        if points <= (most := self._block_points[slot]):
            return super()._logged_w(channel, points)
        blocks = [(first, min(most, points - first)) for first in range(0, points, most)]
        return np.concatenate([self.wire.ask_array(f"{result}:BLOC? {first},{n}", "<f4", n) for first, n in blocks])

    def zero(self, channels: Sequence[int]) -> bool:
        self.require_channels(channels)
        return self._zero_with([f"SENS{slot}:CORR:COLL:ZERO" for slot in self._modules(channels)])
