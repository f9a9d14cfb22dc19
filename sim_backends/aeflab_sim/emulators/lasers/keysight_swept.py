"""Keysight's swept lasers: the N7778C, and an 8164B mainframe with one module."""

from typing import Any, ClassVar

import numpy as np
from numpy.typing import NDArray

from aeflab.units import dbm_to_w
from aeflab_sim.devices import refusal
from aeflab_sim.devices.laser import LaserPort
from aeflab_sim.devices.refusal import Refusal
from aeflab_sim.devices.sweeper import Phase, Sweeper, SweepSettings
from aeflab_sim.devices.timeline import Train
from aeflab_sim.emulators.base import Site
from aeflab_sim.emulators.protocol import values
from aeflab_sim.emulators.protocol.keysight import EMPTY_SLOT, POWER_UNIT, KeysightEmulator
from aeflab_sim.emulators.protocol.scpi import Request, Table, query, setting
from aeflab_sim.emulators.protocol.values import SWITCH, Choice, Number, Power, block, metres, scientific, signed

_SOURCE = "[SOURce#]:[CHANnel@]"
_SWEEP = f"{_SOURCE}:WAVelength:SWEep"
_PASSWORD = "1234"
_SWEEP_MARGIN_NM = 2.0
_SMALLEST_STEP_NM = 1e-4
_SHORTEST_SWEEP_S, _LONGEST_SWEEP_S = 1e-4, 1000.0
_SWEEP_COMMAND = Choice({"0|STOP": "stop", "1|STARt": "start", "2|PAUSe": "pause", "3|CONTinue": "resume"})
_MODULATION = Choice({"0|OFF": 0.0, "1|ON": 1.0})
_READOUT = Choice.of("LLOGging", "PMAX")


class KeysightN777x(KeysightEmulator):
    model = "N7778C"
    triggers_meters = True
    band_nm = (1490.0, 1640.0)
    lowest_dbm: ClassVar[float] = -20.0
    speeds_nm_per_s: ClassVar[tuple[float, ...]] = (0.5, 1, 2, 5, 10, 20, 40, 50, 80, 100, 150, 160, 200)
    fastest_trigger_hz: ClassVar[float] = 1e6

    def __init__(self, site: Site) -> None:
        super().__init__(site)
        settings = site.settings
        power_w = dbm_to_w(min(0.0, settings.laser_max_dbm))
        self._port = LaserPort(
            site.timeline, settings, tune_s=settings.laser_tune_s, dark_tuning=False, power_w=power_w
        )
        self._sweeper = Sweeper(site.timeline, settings, self._port, self._send, site.rng())
        self._sweeper.clears_logging = settings.keysight_llog_clears
        self.lasers, self._port.band_nm = (self._port,), self.band_nm
        self._locked = False
        self.slot, self.most_triggers = 0, 1 << 20
        self._wavelength = Number(*self.band_nm, metres, values.NM, default=1550.0)
        self._sweepable = Number(
            self.band_nm[0] + _SWEEP_MARGIN_NM, self.band_nm[1] - _SWEEP_MARGIN_NM, metres, values.NM
        )
        self._speed = Number(self.speeds_nm_per_s[0], self.speeds_nm_per_s[-1], metres, values.NM_PER_S)
        self.reset()

    def reset(self) -> None:
        self._sweeper.reset()
        self._sweeper.settings.speed_nm_per_s = 40.0
        self._port.reset()
        self.routing = "DEF"

    def leave_used(self) -> None:
        """It modulates its light and shows watts. Its sweeps run both ways without end, and wait for a trigger."""
        self._port.modulation_depth, self._port.in_watts, self.routing = 1.0, True, "DIS"
        plan = self._sweeper.settings
        plan.mode, plan.cycles, plan.two_way, plan.trigger_in, plan.trigger_out = "STEP", 0, True, "SWS", "SWF"

    def busy_until_s(self) -> float:
        return self._port.tuned_s

    def input_pulse(self) -> None:
        self._sweeper.trigger()

    def commands(self) -> Table:
        port = self._addressed
        output = ("OUTPut#:[CHANnel@]:[STATe]", f"{_SOURCE}:POWer:STATe")
        return {
            **super().commands(),
            "LOCK": self._lock,
            "LOCK?": lambda _: SWITCH.show(self._locked or self._port.interlocked),
            **dict.fromkeys(output, self._switch),
            **{f"{pattern}?": query(SWITCH, lambda request: port(request).on) for pattern in output},
            **setting(f"{_SOURCE}:POWer:UNIT", POWER_UNIT, port, "in_watts"),
            **setting(f"{_SOURCE}:POWer:[LEVel]:[IMMediate]:[AMPLitude]", self._power, port, "power_w"),
            f"{_SOURCE}:POWer:[LEVel]:[IMMediate]:[AMPLitude]?": query(self._power, lambda r: port(r).output_w),
            **setting(f"{_SOURCE}:AM:STATe", _MODULATION, port, "modulation_depth"),
            f"{_SOURCE}:WAVelength:[CW|FIXed]": self._tune,
            f"{_SOURCE}:WAVelength:[CW|FIXed]?": query(self._wavelength, lambda request: port(request).wavelength_nm),
            **self._sweep_settings(),
            **self._sweep_actions(),
        }

    def _sweep_settings(self) -> Table:
        plan = self._plan
        return {
            **setting(f"{_SWEEP}:MODE", Choice.of("STEPped", "MANual", "CONTinuous"), plan, "mode"),
            **setting(f"{_SWEEP}:STARt", self._sweepable, plan, "start_nm"),
            **setting(f"{_SWEEP}:STOP", self._sweepable, plan, "stop_nm"),
            **setting(f"{_SWEEP}:STEP:[WIDTh]", Number(_SMALLEST_STEP_NM, 100.0, metres, values.NM), plan, "step_nm"),
            **setting(f"{_SWEEP}:SPEed", self._speed, plan, "speed_nm_per_s"),
            f"{_SWEEP}:SPEed": self._set_speed,
            **setting(f"{_SWEEP}:CYCLes", Number(0, 999, signed, whole=True), plan, "cycles"),
            **setting(f"{_SWEEP}:DWELl", Number(1e-3, 1000.0, scientific, values.SECONDS), plan, "dwell_s"),
            **setting(f"{_SWEEP}:REPeat", Choice({"ONEWay": False, "TWOWay": True}), plan, "two_way"),
            **setting(f"{_SWEEP}:LLOGging", SWITCH, plan, "logging"),
            **setting("TRIGger#:[CHANnel@]:INPut", Choice.of("IGNore", "NEXTstep", "SWStarted"), plan, "trigger_in"),
            **setting(
                "TRIGger#:[CHANnel@]:OUTPut",
                Choice.of("DISabled", "STFinished", "SWFinished", "SWSTarted"),
                plan,
                "trigger_out",
            ),
        }

    def _sweep_actions(self) -> Table:
        def sweeper(request: Request) -> Sweeper:
            self._addressed(request)
            return self._sweeper

        states = {Phase.IDLE: "+0", Phase.PAUSED: "+2"}
        return {
            f"{_SWEEP}:[STATe]": self._sweep,
            f"{_SWEEP}:[STATe]?": lambda request: states.get(sweeper(request).phase, "+1"),
            f"{_SWEEP}:STEP:NEXT": lambda request: sweeper(request).step_by(1),
            f"{_SWEEP}:STEP:PREVious": lambda request: sweeper(request).step_by(-1),
            f"{_SWEEP}:SOFTtrigger": lambda request: sweeper(request).trigger(),
            f"{_SWEEP}:FLAG?": lambda request: signed(sweeper(request).flag),
            f"{_SWEEP}:CHECkparams?": lambda request: self._check(self._plan(request)),
            f"{_SWEEP}:EXPectedtriggers?": lambda request: signed(self._plan(request).points),
            f"{_SWEEP}:PMAX?": self._highest_power,
            f"{_SOURCE}:READout:POINts?": lambda request: signed(len(self._readout(request))),
            f"{_SOURCE}:READout:DATA?": lambda request: block(self._readout(request)),
        }

    def _addressed(self, request: Request) -> LaserPort:
        if request.number not in (None, self.slot):
            raise Refusal(refusal.NO_SUCH_CHANNEL)
        return self._port

    def _plan(self, request: Request) -> SweepSettings:
        self._addressed(request)
        return self._sweeper.settings

    def _power(self, request: Request) -> Power:
        return Power(self.lowest_dbm, self.settings.laser_max_dbm, in_watts=self._port.in_watts)

    def _lock(self, request: Request) -> None:
        state, password = request.texts(2)
        if password != _PASSWORD:
            raise Refusal(refusal.ILLEGAL_VALUE)
        self._locked = SWITCH.parse(state)
        if self._locked:
            self._port.on = False

    def _switch(self, request: Request) -> None:
        port, on = self._addressed(request), SWITCH.parse(request.text)
        if self._locked:
            raise Refusal(refusal.PROTECTED)
        port.on = on

    def _tune(self, request: Request) -> None:
        port, wavelength_nm = self._addressed(request), self._wavelength.parse(request.text)
        if self._sweeper.phase is not Phase.IDLE:
            raise Refusal(refusal.FUNCTION_RUNNING)
        port.tune_on_grid(wavelength_nm)

    def _set_speed(self, request: Request) -> None:
        speed = round(self._speed.parse(request.text), 6)
        if speed not in self.speeds_nm_per_s:
            raise Refusal(refusal.OUT_OF_RANGE)
        self._plan(request).speed_nm_per_s = speed

    def _sweep(self, request: Request) -> None:
        plan, command = self._plan(request), _SWEEP_COMMAND.parse(request.text)
        if command == "start" and self._check(plan) != "0,OK":
            raise Refusal(refusal.SETTINGS_CONFLICT)
        getattr(self._sweeper, command)()

    def _check(self, plan: SweepSettings) -> str:
        steps, continuous = plan.step_nm / _SMALLEST_STEP_NM, plan.mode == "CONT"
        duration_s = (plan.stop_nm - plan.start_nm) / plan.speed_nm_per_s
        pulsed = continuous and plan.trigger_out == "STF"
        too_fast = plan.speed_nm_per_s / plan.step_nm > self.fastest_trigger_hz * (1 + 1e-9)
        problems = {
            "368,Stop wavelength not above start wavelength": duration_s <= 0,
            "369,Sweep too short": continuous and duration_s < _SHORTEST_SWEEP_S,
            "370,Sweep too long": continuous and duration_s > _LONGEST_SWEEP_S,
            "371,Trigger rate too high": pulsed and too_fast,
            "373,Too many triggers": pulsed and plan.points > self.most_triggers,
            "374,Lambda logging with modulation": plan.logging and self._port.modulation_depth,
            "379,Modulation in a continuous sweep": continuous and self._port.modulation_depth,
            "376,Lambda logging outside continuous mode": plan.logging and not continuous,
            "375,Lambda logging without step triggers": plan.logging and not pulsed,
            "377,Step not a multiple of the smallest step": abs(steps - round(steps)) > 1e-4,
        }
        return next((text for text, found in problems.items() if found), "0,OK")

    def _highest_power(self, request: Request) -> str:
        self._addressed(request)
        # The curve has one peak, so its lowest point is at one end.
        ends_nm = np.array([self._wavelength.parse(text) for text in request.texts(2)])
        return scientific(float(self._port.highest_w(ends_nm).min()))

    def _readout(self, request: Request) -> NDArray[Any]:
        self._addressed(request)
        if _READOUT.parse(request.text) == "LLOG":
            return (1e-9 * self._sweeper.log_nm).astype("<f8")
        curve = [(1e-9 * nm, self._port.highest_w(nm)) for nm in np.arange(self.band_nm[0], self.band_nm[1] + 1, 10.0)]
        return np.array(curve, dtype=[("wavelength", "<f8"), ("power", "<f4")])

    def _send(self, train: Train) -> None:
        if self.routing != "DIS":
            self.site.meter_cable.send(train)


class Keysight8164B(KeysightN777x):
    model = "8164B"
    vendor = "Agilent Technologies"
    speeds_nm_per_s = (0.5, 5, 10, 20, 40, 80)
    fastest_trigger_hz = 40e3

    def __init__(self, site: Site) -> None:
        super().__init__(site)
        self.slot, self.most_triggers = site.settings.mainframe_slot, site.settings.mainframe_max_triggers
        self.firmware = f"V{site.settings.mainframe_firmware}.25"
        self.reply_end = b"\r\n" if site.settings.mainframe_crlf else b"\n"

    def commands(self) -> Table:
        return {
            **super().commands(),
            "*OPT?": lambda _: ",".join(self.modules.get(slot, "  ") for slot in range(5)),
            "SLOT#:IDN?": self._module_identity,
            "SLOT#:EMPTy?": lambda request: SWITCH.show(request.number not in self.modules),
        }

    @property
    def modules(self) -> dict[int, str]:
        """The part number in each slot that is filled."""
        return {self.slot: "81600B"}

    def _module_identity(self, request: Request) -> str:
        if request.number not in self.modules:
            raise Refusal(EMPTY_SLOT)
        return f"{self.vendor},{self.modules[request.number]},{self.site.serial},V5.25"
