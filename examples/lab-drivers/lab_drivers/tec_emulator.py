from aeflab_sim.devices.stage import Stage
from aeflab_sim.emulators.base import Site
from aeflab_sim.emulators.protocol.scpi import ScpiEmulator, Table, setting
from aeflab_sim.emulators.protocol.values import SWITCH, Number


class LabTecEmulator(ScpiEmulator):
    """The commands that ``LabTec`` uses, in front of the simulator's stage."""

    stage: Stage

    def __init__(self, site: Site) -> None:
        super().__init__(site)
        self.stage = Stage(site.timeline, site.settings)

    @property
    def identity(self) -> str:
        return f"Thorlabs,TED4015,{self.site.serial},1.0"

    def reset(self) -> None:
        self.stage.on = False

    def commands(self) -> Table:
        return {
            **super().commands(),
            **setting("SOURce:TEMPerature", Number(-55.0, 150.0), lambda _: self.stage, "setpoint_c"),
            **setting("OUTPut:STATe", SWITCH, lambda _: self.stage, "on"),
            "MEASure:TEMPerature?": lambda _: f"{self.stage.temperature_c:.4f}",
        }
