"""A Keysight 8164B with a tunable laser in slot 0 and a dual 81635A sensor in each of the other four."""

import re
from collections.abc import Sequence
from typing import TypeVar

from aeflab.errors import InputError
from aeflab_sim.devices import refusal
from aeflab_sim.devices.meter import Meter
from aeflab_sim.devices.refusal import Refusal
from aeflab_sim.devices.timeline import Train
from aeflab_sim.emulators.base import Response, Site
from aeflab_sim.emulators.lasers.keysight_swept import Keysight8164B
from aeflab_sim.emulators.meters.keysight_n774x import KeysightN774x
from aeflab_sim.emulators.protocol import values
from aeflab_sim.emulators.protocol.keysight import EMPTY_SLOT, NOT_IN_THIS_MODULE
from aeflab_sim.emulators.protocol.scpi import Handler, Reply, Request, Table, fixed
from aeflab_sim.emulators.protocol.values import Number, signed

_Device = TypeVar("_Device")

_SLOTS = (1, 2, 3, 4)
_CHANNELS = tuple(10 * slot + channel for slot in _SLOTS for channel in (1, 2))
_SLOT_AND_CHANNEL = re.compile(rb"([1-4]):CHAN(?:NEL)?([0-9])", re.IGNORECASE)
_OF_SENSORS = ("SENSe#", "READ", "FETCh", "INITiate#", "TRIGger#")
_FOR_BOTH_CHANNELS = ("INITiate#", "ZERO", "ATIMe", "RANGe:AUTO", "FUNCtion:PARameter", "FUNCtion:STATe", "TRIGger#")
_AVERAGING = Number(1e-4, 10.0, units=values.SECONDS)
_POINTS = Number(1, 20_000, whole=True)
_BLOCK_POINTS = 8192
"""The limits of averaging, of a log and of a block are assumptions."""


class _Sensors(KeysightN774x):
    """The sensors answer as an N774x's ports do, numbered ten times the slot plus the channel."""

    channels = _CHANNELS
    logs_watts = True

    def pick(self, devices: Sequence[_Device], request: Request) -> _Device:
        return devices[_CHANNELS.index(_channel(request))]


def _channel(request: Request) -> int:
    number = _SLOTS[0] if request.number is None else request.number
    if (channel := 10 * number + 1 if number in _SLOTS else number) not in _CHANNELS:
        raise Refusal(EMPTY_SLOT)
    return channel


def _through_channel_one(handler: Handler, *, acts_on_both: bool) -> Handler:
    def checked(request: Request) -> Reply:
        if (channel := _channel(request)) % 10 != 1:
            raise Refusal(NOT_IN_THIS_MODULE)
        if acts_on_both:
            handler(Request(channel + 1, request.arguments))
        return handler(request)

    return checked


class Keysight816xSensor(Keysight8164B):
    meter_channels = _CHANNELS
    meter: Meter

    def __init__(self, site: Site) -> None:
        if site.settings.mainframe_slot:
            raise InputError("the virtual mainframe has sensors in slots 1 to 4. Leave mainframe_slot at 0.")
        self._sensors = _Sensors(site)
        self._sensors.remark = self.queue_error
        self.meter = self._sensors.meter
        super().__init__(site)

    @property
    def modules(self) -> dict[int, str]:
        return super().modules | dict.fromkeys(_SLOTS, "81635A")

    def reset(self) -> None:
        super().reset()
        self._sensors.reset()

    def leave_used(self) -> None:
        super().leave_used()
        self._sensors.leave_used()

    def busy_until_s(self) -> float:
        return max(super().busy_until_s(), self._sensors.busy_until_s())

    def input_pulse(self) -> None:
        super().input_pulse()
        self._sensors.input_pulse()

    def respond(self, message: bytes, *, faulty: bool) -> Response:
        return super().respond(_SLOT_AND_CHANNEL.sub(rb"\1\2", message), faulty=faulty)

    def commands(self) -> Table:
        table = super().commands()
        route = table["TRIGger:CONFiguration"]

        def set_routing(request: Request) -> None:
            route(request)
            self.meter.listens = self.routing != "DIS"

        for pattern, handler in self._sensor_commands().items():
            table[pattern] = self._by_slot(table[pattern], handler) if pattern in table else handler
        return table | {"TRIGger:CONFiguration": set_routing}

    def _sensor_commands(self) -> Table:
        table: Table = {}
        for pattern, handler in self._sensors.commands().items():
            if "GAIN" in pattern or not pattern.startswith(_OF_SENSORS):
                continue
            if ":ALL" in pattern and not pattern.startswith("SENSe"):
                if self.settings.mainframe_firmware >= 3:
                    table[pattern.replace(":POWer", "#:[CHANnel@]:POWer")] = handler
            elif pattern.startswith("READ#"):
                table[pattern] = _through_channel_one(self._reading_both(handler), acts_on_both=False)
            elif any(part in pattern for part in _FOR_BOTH_CHANNELS):
                limited = self._limited(pattern, handler)
                table[pattern] = _through_channel_one(limited, acts_on_both=not pattern.endswith("?"))
            else:
                table[pattern] = handler
        result = "SENSe#:[CHANnel@]:FUNCtion:RESult"
        whole_log = table[f"{result}?"]

        def one_block(request: Request) -> Reply:
            if self.meter.log_points > _BLOCK_POINTS:
                raise Refusal(refusal.TOO_MUCH_DATA)
            return whole_log(request)

        return table | {f"{result}?": one_block, f"{result}:MAXBlocksize?": fixed(signed(_BLOCK_POINTS))}

    @staticmethod
    def _limited(pattern: str, handler: Handler) -> Handler:
        kinds = {"ATIMe": [_AVERAGING], "LOGGing": [_POINTS, _AVERAGING]}.get(pattern.rpartition(":")[2], [])

        def checked(request: Request) -> Reply:
            for kind, text in zip(kinds, request.texts(len(kinds)) if kinds else [], strict=True):
                kind.parse(text)
            return handler(request)

        return checked

    def _reading_both(self, read: Handler) -> Handler:
        def handler(request: Request) -> Reply:
            self.meter.start_reading([self.meter.ports[_CHANNELS.index(_channel(request) + 1)]])
            return read(request)

        return handler

    def _by_slot(self, of_laser: Handler, of_sensors: Handler) -> Handler:
        return lambda request: (of_laser if request.number in (None, self.slot) else of_sensors)(request)

    def _send(self, train: Train) -> None:
        """No cable leads from its output to its own input, so its sensors hear its laser only through the loop."""
        listens, self.meter.listens = self.meter.listens, self.routing == "LOOP"
        super()._send(train)
        self.meter.listens = listens
