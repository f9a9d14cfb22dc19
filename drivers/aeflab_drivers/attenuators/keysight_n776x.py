"""Keysight's N776x and N775x attenuators."""

from functools import partial

from aeflab.bench.roles import Attenuator, Identity, Link, Span
from aeflab_drivers import keysight, replies
from aeflab_drivers.base import Driver

# Each attenuator takes two slot numbers. The key is the model's last digit.
_CHANNELS = {"1": (1,), "2": (1, 3), "6": (1, 3), "4": (1, 3, 5, 7), "8": (1, 3, 5, 7)}
_WITH_POWER_CONTROL = "124"
_WAVELENGTHS_NM = Span(1260.0, 1640.0)
_TOLERANCE_DB = 0.01


class KeysightN776x(Driver, Attenuator):
    dialect = keysight.lightwave("a Keysight N776x or N775x attenuator", r"N77[56][12468][AC]")
    option_names = ("settle_s",)

    def __init__(self, link: Link) -> None:
        super().__init__(link)
        self._settle_s = self.number_option("settle_s", 0.02, Span(0.0, 10.0))

    def forget(self) -> None:
        self._speeds_db_per_s: dict[int, float] = {}
        self._offsets_db: dict[int, float] = {}

    def expect_nothing(self) -> None:
        self._attenuations_db: dict[int, float] = {}
        self._wavelengths_nm: dict[int, float] = {}
        self._outputs: dict[int, bool] = {}
        self._moving = True

    def learn(self, identity: Identity) -> None:
        self.channels = _CHANNELS[identity.model[4]]
        self._can_level = identity.model[4] in _WITH_POWER_CONTROL
        shown, offset_db = keysight.ask_span(self.wire, "INP1:ATT?", 1.0, 0.001), self._offset_db(1)
        self.attenuation_span_db = Span(round(shown.low - offset_db, 3), round(shown.high - offset_db, 3), 0.001)

    def _offset_db(self, channel: int) -> float:
        self._offsets_db[channel] = self.wire.ask(f"INP{channel}:OFFS?", replies.scientific)
        return self._offsets_db[channel]

    def _moves_by(self, channel: int, change_db: float) -> None:
        # Whether *OPC? covers the move is unconfirmed, so its time is waited as well.
        self.settles_in(max(abs(change_db) / self._speeds_db_per_s[channel], self._settle_s))

    def _prepare_to_move(self, channel: int) -> None:
        self._moving = True
        if channel not in self._speeds_db_per_s:
            if self._can_level:
                # With power control on, it moves its own filter to hold the power.
                self.clear_leftovers(f"OUTP{channel}:POW:CONTR 0")
            self.wire.set(f"INP{channel}:ATT:SPE MAX")
            self._speeds_db_per_s[channel] = max(self.wire.ask(f"INP{channel}:ATT:SPE?", replies.scientific), 0.1)

    def set_attenuation_db(self, channel: int, attenuation_db: float) -> None:
        self.require_channels([channel])
        self.require(attenuation_db, self.attenuation_span_db, "an attenuation", "dB")
        with self.wire.lock:
            self._prepare_to_move(channel)
            before_db = self._attenuations_db.pop(channel, None)
            if before_db is None or channel not in self._offsets_db:
                before_db = self.attenuation_db(channel)
            self._moves_by(channel, attenuation_db - before_db)
            self.wire.set(f"INP{channel}:ATT {attenuation_db + self._offsets_db[channel]:.3f}DB")
            self._moves_by(channel, attenuation_db - before_db)
            self._attenuations_db[channel] = attenuation_db

    def attenuation_db(self, channel: int) -> float:
        self.require_channels([channel])
        with self.wire.lock:
            return round(self.wire.ask(f"INP{channel}:ATT?", replies.scientific) - self._offset_db(channel), 6)

    def set_wavelength_nm(self, channel: int, wavelength_nm: float) -> None:
        self.require_channels([channel])
        self.require(wavelength_nm, _WAVELENGTHS_NM, "a wavelength", "nm")
        with self.wire.lock:
            self._wavelengths_nm.pop(channel, None)
            self._moving = True
            self.wire.set(f"INP{channel}:WAV {wavelength_nm:.4f}NM")
            self._wavelengths_nm[channel] = wavelength_nm

    def set_output(self, channel: int, on: bool) -> None:
        self.require_channels([channel])
        with self.wire.lock:
            self._outputs.pop(channel, None)
            if on and not self.output(channel):
                # It closes at once, but opens at its speed, from the top of its range.
                self._prepare_to_move(channel)
                travel_db = self.attenuation_span_db.high - self.attenuation_db(channel)
                self.wire.set(f"OUTP{channel}:STAT 1")
                self._moves_by(channel, travel_db)
            elif not on:
                self.wire.set(f"OUTP{channel}:STAT 0")
            self._outputs[channel] = on

    def output(self, channel: int) -> bool:
        self.require_channels([channel])
        return self.wire.ask(f"OUTP{channel}:STAT?", replies.switch)

    def wait_settled(self) -> None:
        super().wait_settled()
        if self._moving:
            self.wait_complete(10.0, 0.005, "the attenuator")
            self._moving = False

    def _wavelength_nm(self, channel: int) -> float:
        return self.wire.ask(f"INP{channel}:WAV?", replies.scientific) * 1e9

    def check_held(self) -> None:
        for channel, on in self._outputs.items():
            if self.output(channel) != on:
                raise self.changed(f"the shutter of channel {channel} has {'closed' if on else 'opened'}")
        for channel, sent_db in ({} if self._moving else self._attenuations_db).items():
            self.require_held(f"channel {channel}", partial(self.attenuation_db, channel), sent_db, _TOLERANCE_DB, "dB")
        for channel, sent_nm in self._wavelengths_nm.items():
            self.require_held(f"channel {channel}", partial(self._wavelength_nm, channel), sent_nm, 1.0, "nm")
