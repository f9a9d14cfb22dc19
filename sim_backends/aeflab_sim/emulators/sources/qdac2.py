"""The QDAC-II: 24 outputs of +-10 V, with lists and triggers."""

import math
import re
from collections.abc import Callable
from functools import lru_cache

import numpy as np

from aeflab.arrays import FloatArray
from aeflab_sim.devices import generators, refusal
from aeflab_sim.devices.generators import CHANNELS, RANGES_V, Connector, Generator, GeneratorBank, Program
from aeflab_sim.devices.outputs import Outputs
from aeflab_sim.devices.refusal import Refusal
from aeflab_sim.devices.timeline import Train
from aeflab_sim.emulators.base import Site
from aeflab_sim.emulators.protocol.scpi import (
    Handler,
    Later,
    Reply,
    Request,
    ScpiEmulator,
    Setter,
    Table,
    accepted,
    action,
    fixed,
    query,
    setting,
)
from aeflab_sim.emulators.protocol.values import SWITCH, Choice, Number, bare

_INTERNAL_TRIGGERS = 14
_POWER_LINE_S = 0.02
_FILTER_CORNERS_HZ = {"DC": 10.0, "MED": 10e3}
_DC = "SOURce#:[DC]"
_LEVEL = f"{_DC}:VOLTage:[LEVel]:[IMMediate]:[AMPLitude]"


def _plain(value: float) -> str:
    return f"{value + 0.0:.9g}"


def _trigger_sources(*names: str) -> Choice:
    numbered = {"INTernal": _INTERNAL_TRIGGERS, "EXTernal": 4}
    each = [f"{name[:3]}{n}|{name.upper()}{n}" for name, count in numbered.items() for n in range(1, count + 1)]
    return Choice.of(*names, *each)


_VOLTS = Number(-RANGES_V["HIGH"], RANGES_V["HIGH"], _plain)
_SLEW = Number(0.01, generators.FASTEST_V_PER_S, _plain, words={"INFinity": generators.FASTEST_V_PER_S})
_DWELL, _DELAY = Number(2e-6, 36_000.0, _plain), Number(0.0, 3600.0, _plain)
_COUNT = Number(generators.ENDLESS, 2**24 - 1, bare, whole=True, words={"INFinity": generators.ENDLESS})
_MARKER, _INTERNAL = Number(0, _INTERNAL_TRIGGERS, bare, whole=True), Number(1, _INTERNAL_TRIGGERS, bare, whole=True)
_RANGE, _FILTER = Choice.of("LOW", "HIGH"), Choice.of("DC", "MEDium", "HIGH")
_CLOCK = Choice.of("INTernal", "EXTernal")
_START_SOURCE, _OUTPUT_SOURCE = _trigger_sources("IMMediate", "BUS", "HOLD"), _trigger_sources("BUS", "HOLD")
_MARKERS = {"STAR": "STARt", "END": "END", "PST": "PSTart", "PEND": "PEND", "SST": "SSTart", "SEND": "SEND"}


def _channel_list(text: str) -> tuple[int, ...]:
    numbers: list[int] = []
    for part in text.removeprefix("(@").removesuffix(")").split(","):
        if (span := re.fullmatch(r"\s*([0-9]{1,3})\s*(?::\s*([0-9]{1,3})\s*)?", part)) is None:
            raise Refusal(refusal.SYNTAX)
        numbers += range(int(span[1]), int(span[2] or span[1]) + 1)
    if not numbers or not all(1 <= number <= CHANNELS for number in numbers):
        raise Refusal(refusal.OUT_OF_RANGE)
    return tuple(numbers)


def _each_channel(request: Request) -> list[Request] | None:
    """A request for each channel in a closing ``(@1,2,5:8)``, if there is one."""
    last = request.arguments[-1] if request.arguments else None
    if not (isinstance(last, str) and last.startswith("(@")):
        return None
    arguments = request.arguments[:-1]
    return [Request(number, arguments) for number in _channel_list(last)]


def _with_channel_lists(handler: Handler) -> Handler:
    each_channel = lru_cache(maxsize=4)(_each_channel)

    def listed(request: Request) -> Reply:
        if request.number is not None or (requests := each_channel(request)) is None:
            return handler(request)
        if isinstance(handler, Setter):
            handler.on_each(requests)
            return None
        return ",".join([reply for reply in map(handler, requests) if isinstance(reply, str)]) or None

    return listed


class Qdac2(ScpiEmulator):
    channels = tuple(range(1, CHANNELS + 1))
    triggers_meters = True
    outputs: Outputs

    def __init__(self, site: Site) -> None:
        super().__init__(site)
        self.outputs = Outputs(site.timeline, CHANNELS, 2 * RANGES_V["HIGH"])
        self.bank = GeneratorBank(site.timeline, self.outputs)
        self.bank.cables[1] = site.meter_cable.send
        # The bench's time is the first unit's. The others run fast and slow in turn.
        self._own_clock_error = 0.0 if site.number == 1 else (-1) ** site.number * 1e-6 * site.settings.qdac_clock_ppm
        self._select_clock("INT")

    @property
    def identity(self) -> str:
        return f"QDevil, QDAC-II, {self.site.serial}, 13-1.57"

    def reset(self) -> None:
        self.bank.reset()
        self._select_clock("INT")
        for index in range(CHANNELS):
            self.outputs.set_filter(index, 0.0)

    def leave_used(self) -> None:
        """Its first channels have the slow filter and the 2 V range, and one plays a list without end."""
        for index, generator in enumerate(self.bank.generators[:4]):
            generator.range = "LOW"
            self._select_filter(index, "DC" if index else "MED")
        playing = self.bank.generators[0]
        playing.slew_v_per_s, playing.mode = 10.0, "LIST"
        playing.list.repeats, playing.list.dwell_s, playing.list.direction = generators.ENDLESS, 0.5, "DOWN"
        playing.load(np.array([0.0, 0.5]), append=False)
        playing.initiate()
        self.bank.connectors[1].polarity, self.bank.connectors[1].width_s = "INV", 0.01

    def _select_filter(self, index: int, name: str) -> None:
        self.bank.generators[index].filter = name
        # The widest is far faster than any meter, and leaving it out saves the simulator work.
        self.outputs.set_filter(index, 0.0 if name == "HIGH" else 1 / (2 * math.pi * _FILTER_CORNERS_HZ[name]))

    def _select_clock(self, source: str) -> None:
        self.bank.clock_error = self._own_clock_error if source == "INT" else 0.0

    def power_cycle(self) -> bytes:
        self.outputs.lose_power()
        return super().power_cycle()

    def error_text(self, code: int) -> str:
        return f'{code},{" " * self.settings.qdac_error_space}"{refusal.TEXTS[code]}"'

    def commands(self) -> Table:
        of_channels = {**self._levels(), **self._programs(), **self._starts()}
        connector, port = self._connector, "OUTPut:TRIGger#"
        return {
            **super().commands(),
            **{pattern: _with_channel_lists(handler) for pattern, handler in of_channels.items()},
            "SYSTem:ERRor:ALL?": self._all_errors,
            "SYSTem:ERRor:COUNt?": lambda _: bare(len(self.errors)),
            "ABORt": action(self._abort_all),
            "*TRG": action(lambda: self._fire("BUS")),
            "TINT:[SIGNal]": lambda request: self._fire(f"INT{_INTERNAL.parse(request.text)}"),
            f"{port}:SOURce": lambda request: self.bank.route(connector(request), _OUTPUT_SOURCE.parse(request.text)),
            f"{port}:SOURce?": query(_OUTPUT_SOURCE, lambda request: connector(request).source),
            **setting(f"{port}:WIDTh", Number(1e-6, 3600.0, _plain), connector, "width_s"),
            **setting(f"{port}:DELay", _DELAY, connector, "delay_s"),
            **setting(f"{port}:POLarity", Choice.of("NORMal", "INVerted"), connector, "polarity"),
            "SYSTem:CLOCk:SOURce": lambda request: self._select_clock(_CLOCK.parse(request.text)),
            "SYSTem:CLOCk:SEND": accepted(SWITCH),
            "SYSTem:CLOCk:SYNChronize": action(lambda: None),
            "OUTPut:SYNChronize:SIGNal": action(lambda: None),
            "READ#?": self._read_currents,
        }

    def _levels(self) -> Table:
        own = self._generator
        ends: Table = {
            f"SOURce#:[VOLTage]:RANGe:{name}:{end}?": fixed(_plain(sign * limit_v))
            for name, limit_v in RANGES_V.items()
            for end, sign in (("MINimum", -1), ("MAXimum", 1))
        }
        return {
            _LEVEL: lambda request: own(request).set_level(_VOLTS.parse(request.text)),
            f"{_LEVEL}?": query(_VOLTS, lambda request: self.outputs.present_v(self._index(request))),
            f"{_DC}:VOLTage:LAST?": query(_VOLTS, lambda request: own(request).requested_v),
            **setting(f"{_DC}:[VOLTage]:MODE", Choice.of("FIXed", "LIST", "SWEep"), own, "mode"),
            **setting(f"{_DC}:VOLTage:SLEW", _SLEW, own, "slew_v_per_s"),
            **setting("SOURce#:[VOLTage]:RANGe", _RANGE, own, "range"),
            **ends,
            **setting("SOURce#:[VOLTage]:FILTer:[LOWPass]", _FILTER, own, "filter"),
            "SOURce#:[VOLTage]:FILTer:[LOWPass]": lambda r: self._select_filter(self._index(r), _FILTER.parse(r.text)),
            **setting("SENSe#:[CURRent]:RANGe", _RANGE, own, "sense_range"),
            **setting("SENSe#:[CURRent]:NPLCycles", Number(1, 100, bare, whole=True), own, "sense_cycles"),
        }

    def _programs(self) -> Table:
        own = self._generator
        programs: dict[str, Callable[[Request], Program]] = {
            "LIST": lambda r: own(r).list,
            "SWEep": lambda r: own(r).sweep,
        }
        table: Table = {
            f"{_DC}:LIST:VOLTage": lambda request: own(request).load(self._list(request), append=False),
            f"{_DC}:LIST:VOLTage:APPend": lambda request: own(request).load(self._list(request), append=True),
            f"{_DC}:LIST:VOLTage?": lambda request: ",".join(map(_plain, own(request).levels_v.tolist())),
            f"{_DC}:LIST:[VOLTage]:POINts?": lambda request: bare(len(own(request).levels_v)),
            **setting(f"{_DC}:LIST:TMODe", Choice.of("AUTO", "STEPped"), programs["LIST"], "advance"),
            **setting(f"{_DC}:SWEep:[VOLTage]:STARt", _VOLTS, programs["SWEep"], "start_v"),
            **setting(f"{_DC}:SWEep:[VOLTage]:STOP", _VOLTS, programs["SWEep"], "stop_v"),
            **setting(
                f"{_DC}:SWEep:POINts", Number(1, generators.MOST_POINTS, bare, whole=True), programs["SWEep"], "points"
            ),
        }
        for node, program in programs.items():
            table |= setting(f"{_DC}:{node}:DWELl", _DWELL, program, "dwell_s")
            table |= setting(f"{_DC}:{node}:COUNt", _COUNT, program, "repeats")
            table |= setting(f"{_DC}:{node}:DIRection", Choice.of("UP", "DOWN"), program, "direction")
            table[f"{_DC}:{node}:NCLeft?"] = lambda request: bare(own(request).passes_left)
        return table

    def _starts(self) -> Table:
        own = self._generator
        table: Table = {
            **setting("SOURce#:DC:TRIGger:SOURce", _START_SOURCE, own, "trigger_source"),
            "SOURce#:DC:INITiate:[IMMediate]": lambda request: own(request).initiate(),
            **setting("SOURce#:DC:INITiate:CONTinuous", SWITCH, own, "continuous"),
            **setting("SOURce#:DC:DELay", _DELAY, own, "delay_s"),
            "SOURce#:DC|ALL:ABORt": lambda request: own(request).abort(),
        }
        for marker, node in _MARKERS.items():
            table |= self._marker(f"SOURce#:DC:MARKer:{node}:[TNUMber]", marker)
        return table

    def _marker(self, pattern: str, marker: str) -> Table:
        return {
            pattern: lambda request: self._generator(request).markers.update({marker: _MARKER.parse(request.text)}),
            f"{pattern}?": query(_MARKER, lambda request: self._generator(request).markers[marker]),
        }

    def _index(self, request: Request) -> int:
        number = 1 if request.number is None else request.number
        if not 1 <= number <= CHANNELS:
            raise Refusal(refusal.NO_SUCH_CHANNEL)
        return number - 1

    def _generator(self, request: Request) -> Generator:
        if (number := request.number) and number <= CHANNELS:
            return self.bank.generators[number - 1]
        return self.bank.generators[self._index(request)]

    def _connector(self, request: Request) -> Connector:
        if (connector := self.bank.connectors.get(1 if request.number is None else request.number)) is None:
            raise Refusal(refusal.NO_SUCH_CHANNEL)
        return connector

    @staticmethod
    def _list(request: Request) -> FloatArray:
        if not request.arguments:
            raise Refusal(refusal.MISSING_PARAMETER)
        if isinstance(payload := request.arguments[0], bytes):
            if len(payload) % 4 or len(request.arguments) > 1:
                raise Refusal(refusal.INVALID_BLOCK)
            with np.errstate(invalid="ignore"):
                return np.frombuffer(payload, "<f4").astype(float)
        try:
            return np.array([float(text) for text in request.arguments])
        except ValueError:
            raise Refusal(refusal.ILLEGAL_VALUE) from None

    def _fire(self, source: str) -> None:
        self.bank.fire(source, Train(self.timeline.now_s))
        self.timeline.run_until(self.timeline.now_s)

    def _abort_all(self) -> None:
        for generator in self.bank.generators:
            generator.abort()

    def _all_errors(self, request: Request) -> str:
        codes, self.errors[:] = self.errors[:] or [0], []
        return ",".join(map(self.error_text, codes))

    def _read_currents(self, request: Request) -> Later:
        indices = [self._index(each) for each in _each_channel(request) or [request]]
        wait_s = _POWER_LINE_S * max(self.bank.generators[index].sense_cycles for index in indices)
        return Later(self.timeline.now_s + wait_s, lambda: ",".join(_plain(self.outputs.current_a(i)) for i in indices))
