"""What the rig needs of an emulator that reads volts."""

from collections.abc import Sequence
from typing import ClassVar

from aeflab.benchfile.schema import InstrumentConfig
from aeflab_sim.devices.analogue.signals import Inputs
from aeflab_sim.emulators.base import Emulator


class InputEmulator(Emulator):
    input_channels: ClassVar[tuple[int, ...]]
    inputs: Inputs

    def wire_as(self, entry: InstrumentConfig, outputs_in_use: Sequence[int]) -> None:
        """Take the name and the cables that its entry in the bench file gives it."""
