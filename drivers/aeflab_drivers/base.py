"""What all the drivers share: connecting, recovering, options, and refusing bad values before they are sent."""

import logging
import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import partial
from typing import ClassVar

from aeflab.bench.clock import wait_until
from aeflab.bench.roles import Identity, Instrument, Link, Span
from aeflab.errors import InputError, InstrumentError, LimitError, StateLostError
from aeflab_drivers import replies
from aeflab_drivers.dialect import Dialect
from aeflab_drivers.transport.session import shared_session
from aeflab_drivers.transport.wire import RefusedError, Wire

_log = logging.getLogger("aeflab.drivers")


class Driver(Instrument):
    """The base of a driver that talks in messages. A subclass names its ``dialect``, and inherits from its role too.

    It supplies connecting, the check of the identity, a lock, the error queue and recovery from lost replies.

    Parameters
    ----------
    link : Link
        The instrument's entry in the bench file, with the bench's backend and clock. Nothing is sent until ``connect``.

    Attributes
    ----------
    wire : Wire
        ``wire.set(*commands)`` sends commands and raises ``InstrumentError`` if one is refused.
        ``wire.ask(query, parse)`` returns an answer as ``parse`` reads it.

    Raises
    ------
    InputError
        If an option in the bench file is not allowed.
    """

    dialect: ClassVar[Dialect]
    not_understood: ClassVar[frozenset[int]] = frozenset([*range(-199, -99), -221, -222, -224, -241, -301])
    """SCPI's codes for a bad command, for a refused setting or value, and for hardware that is not fitted."""

    def __init__(self, link: Link) -> None:
        super().__init__(link)
        self.wire = Wire(link, self.choose_dialect(), shared_session(link) if self.shares_resource else None)
        self._unknown_commands: set[str] = set()
        self._serial: str | None = None
        self._settled_at_s = 0.0
        self.forget()
        self.expect_nothing()

    def choose_dialect(self) -> Dialect:
        """For an instrument whose framing depends on the way that it is connected."""
        return self.dialect

    def identify(self) -> Identity:
        """Open the wire. A driver whose instrument gives its identity in parts asks for the rest here."""
        return self.wire.open()

    def learn(self, identity: Identity) -> None:
        """Ask a newly connected instrument for its channels and spans."""

    def forget(self) -> None:
        """Drop whatever is assumed about the instrument in order to send less."""

    def expect_nothing(self) -> None:
        """Drop the record of what was set, which ``check_held`` compares with the instrument."""

    def check_held(self) -> None:
        """Raise ``self.changed(...)`` if the instrument is no longer as it was set."""

    def connect(self) -> Identity:
        with self.wire.lock:
            self.expect_nothing()
            return self._open()

    def recover(self) -> None:
        with self.wire.lock:
            self._open()
            # A restart often shows first as a dead connection, and the repeated call would then succeed.
            self.check_held()

    def _open(self) -> Identity:
        self.forget()
        identity = self.identify()
        if self._serial not in (None, identity.serial):
            self.wire.close()
            raise StateLostError(
                f"{self.name}: {self.link.resource} was unit {self._serial} and is now unit {identity.serial}. "
                "Check the cables and the addresses, then start again."
            )
        self._serial = identity.serial
        self.learn(identity)
        return identity

    def close(self) -> None:
        self.wire.close()

    def check(self) -> None:
        with self.wire.lock:
            self.check_held()
            self.wire.set()

    def clear_leftovers(self, *commands: str) -> None:
        """Undo settings that somebody else may have left.

        An instrument that does not know one of the commands lacks the setting too, so that is only a warning.
        """
        wanted = [command for command in commands if command not in self._unknown_commands]
        if not wanted or self._is_understood(wanted):
            return
        if unknown := [command for command in wanted if not self._is_understood([command])]:
            self._unknown_commands.update(unknown)
            _log.warning("%s: it does not take %s. Check such settings on its panel.", self.name, "; ".join(unknown))

    def _is_understood(self, commands: Sequence[str]) -> bool:
        try:
            self.wire.set(*commands)
        except RefusedError as error:
            if not self.not_understood.issuperset(error.codes):
                raise
            return False
        return True

    def wait_settled(self) -> None:
        if (left_s := self._settled_at_s - self.clock.now()) > 0:
            self.clock.sleep(left_s)

    def settles_in(self, seconds: float) -> None:
        self._settled_at_s = max(self._settled_at_s, self.clock.now() + seconds)

    def wait_for(self, condition: Callable[[], bool], timeout_s: float, poll_s: float, failure: str) -> None:
        """Ask again and again. ``failure`` says what is wrong if the time runs out."""
        failure = f"{self.name}: {failure}. Check its front panel"
        wait_until(self.clock, condition, timeout_s=timeout_s, poll_s=poll_s, failure=failure)

    def wait_complete(self, timeout_s: float, poll_s: float, what: str) -> None:
        """Wait on ``*OPC?``, whether it blocks or answers 0 meanwhile."""
        is_complete = partial(self.wire.ask, "*OPC?", replies.switch, busy_s=timeout_s)
        self.wait_for(is_complete, timeout_s, poll_s, f"{what} does not settle")

    def require(self, value: float, span: Span, what: str, unit: str) -> float:
        if not (math.isfinite(value) and value in span):
            raise LimitError(
                f"{self.name}: {what} of {value:.10g} {unit} is outside its range, "
                f"{span.low:.10g} to {span.high:.10g} {unit}. Choose a value within it."
            )
        return float(value)

    def require_channels(self, channels: Iterable[int]) -> None:
        for channel in channels:
            if channel not in self.channels:
                known = self.channels
                listed = f"{known[0]} to {known[-1]}" if len(known) > 4 else ", ".join(map(str, known))
                raise LimitError(f"{self.name}: it has no channel {channel}, only {listed}. Correct the bench file.")

    def require_levels(self, voltages_v: Mapping[int, float], span_v: Span) -> None:
        self.require_channels(voltages_v)
        for level_v in voltages_v.values():
            self.require(level_v, span_v, "a level", "V")

    def number_option(self, key: str, default: float, span: Span) -> float:
        value = self.link.options.get(key, default)
        if isinstance(value, str | bool) or value not in span or (span.step == 1 and value != int(value)):
            kind = "a whole number" if span.step == 1 else "a number"
            raise InputError(
                f"{self.name}: the option {key} should be {kind} from {span.low:g} to {span.high:g}, not {value!a}."
            )
        return value

    def whole_option(self, key: str, default: int, low: int, high: int) -> int:
        return int(self.number_option(key, default, Span(low, high, 1)))

    def word_option(self, key: str, choices: Sequence[str]) -> str | None:
        value = self.link.options.get(key)
        if value is not None and str(value).lower() not in choices:
            raise InputError(f"{self.name}: the option {key} should be one of {', '.join(choices)}, not {value!a}.")
        return None if value is None else str(value).lower()

    def require_held(self, what: str, read: Callable[[], float], sent: float, tolerance: float, unit: str) -> None:
        # Asked twice, so that one damaged reply does not end a run.
        if abs(read() - sent) > tolerance and abs((now := read()) - sent) > tolerance:
            raise self.changed(f"{what} was set to {sent:.10g} {unit} and is now {now:.10g} {unit}")

    def changed(self, what: str) -> InstrumentError:
        """The error for a setting that is no longer what was sent. Nothing else that was assumed holds either."""
        self.forget()
        self.expect_nothing()
        return StateLostError(
            f"{self.name}: {what}. It may have lost power, or somebody else is using it. Check it, then resume the run."
        )
