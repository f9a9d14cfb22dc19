"""What the inputs and the outputs of the ``ni-daqmx`` driver share."""

import re
from dataclasses import replace
from typing import Any

from aeflab.bench.roles import Link
from aeflab.errors import InputError, InstrumentError
from aeflab_drivers.base import Driver
from aeflab_drivers.dialect import Dialect, scpi_identity
from aeflab_drivers.inputs.ni.requests import IDENTITY_QUERY, ThroughNidaqmx, decode, encode

_DEVICE = r"[A-Za-z0-9][A-Za-z0-9_-]*"
_TERMINAL = r"(?:/[A-Za-z0-9_-]+/)?[A-Za-z][A-Za-z0-9_]*"

_ADVICE = {
    -50103: "Another program is using the card. Close it, and any test panel in NI MAX.",
    -200170: "Check the channel numbers in the bench file, and the option wiring.",
    -200220: "Check the device's name against NI MAX.",
    -200279: "The PC did not keep up. Close other programs, or take fewer points.",
    -89120: "Check the terminals that the bench file's options name.",
    -89136: "Check the terminals that the bench file's options name.",
    -201003: "Check the card's cable and power.",
    -88709: "Check the card's cable and power.",
}


class CardError(InstrumentError):
    """NI-DAQmx refused a request."""

    code = 0


class CardDriver(Driver):
    dialect = Dialect(
        "an NI-DAQmx device",
        scpi_identity("National Instruments", r"[^,]+"),
        identity_query=IDENTITY_QUERY,
        error_query=None,
    )

    def __init__(self, link: Link) -> None:
        self.link, self.name = link, link.name
        # A resource such as TCPIP::... leads to an emulator, whose card has NI's usual first name.
        self.device = "Dev1" if "::" in link.resource else link.resource.strip("/")
        if not re.fullmatch(_DEVICE, self.device):
            raise InputError(f"{self.name}: the resource should be a name from NI MAX, such as Dev1.")
        # The terminals of a CompactDAQ module belong to its chassis.
        self._chassis = re.sub(r"Mod[0-9]+$", "", self.device)
        self.output_device = self.text_option("output_device", self.device, _DEVICE, "a name such as cDAQ1Mod2")
        super().__init__(replace(link, backend=ThroughNidaqmx(link.backend, link.name, self.device)))

    def request(self, call: str, **arguments: object) -> Any:
        """Have a method of ``tasks.Card`` carried out."""
        answer = self.wire.ask(encode([call, arguments]), decode)
        if "code" in answer:
            advice = _ADVICE.get(answer["code"], "Look the code up in NI's help.")
            error = CardError(f"{self.name}: NI-DAQmx reports error {answer['code']}: {answer['text']} {advice}")
            error.code = answer["code"]
            raise error
        return answer["value"]

    def terminal(self, name: str) -> str:
        return name if name.startswith("/") or not name else f"/{self._chassis}/{name}"

    def counter(self) -> str:
        return f"{self.device}/ctr0" if self._chassis == self.device else f"{self._chassis}/_ctr0"

    def terminal_option(self, key: str, default: str = "") -> str:
        return self.terminal(self.text_option(key, default, _TERMINAL, "a terminal such as PFI0"))

    def text_option(self, key: str, default: str, pattern: str, example: str) -> str:
        value = self.link.options.get(key, default)
        if value != default and not (isinstance(value, str) and re.fullmatch(pattern, value)):
            raise InputError(f"{self.name}: the option {key} should be {example}, not {value!a}.")
        return str(value)


def numbers(names: list[str]) -> tuple[int, ...]:
    """The numbers of physical channels such as ``Dev1/ai12``."""
    return tuple(int(found[0]) for name in names if (found := re.search(r"[0-9]+$", name)))
