"""The sweep over a parameter."""

from typing import ClassVar, get_args

from aeflab.analysis.spectrum import SpectrumFit
from aeflab.bench.control.wavelength_sweep import SweepSpan
from aeflab.bench.parts import require_parts
from aeflab.bench.sweep import Sweep
from aeflab.benchfile.schema import BenchConfig
from aeflab.errors import InputError
from aeflab_procedures.characterization.varying import LABELS, Setting, Varied, sweep_over
from aeflab_procedures.diagnostics.sweep import ResonanceSweep
from aeflab_procedures.framework import parameters
from aeflab_procedures.framework.session import TIME, Session

_ANY_LEVEL = parameters.number("An end of the levels", 0.0, -1e4, 1e4)
_NOTES = {
    "bias": "Each bias is held for seconds. On a chip that relaxes, the slope is less than that for a fast signal.",
    "heater": "A heater's power is what its source delivers, and so includes what its leads take.",
    "power": "A sweep is on resonance only for a moment, so a shift that builds up slowly does not show.",
}


@parameters.keywords
class ParameterSweep(ResonanceSweep):
    """Take a spectrum at each level of a bias, a heater, the power or the temperature, and follow its resonances.

    It has every setting of ``ResonanceSweep``. The result has the slope of the main resonance, as ``tuning_pm_per_v``,
    ``heater_nm_per_w``, ``power_pm_per_mw`` or ``thermal_pm_per_k``, and the slopes of all under ``lines``. The spectra
    are the traces ``level-001`` and so on.

    Raises
    ------
    InputError
        If the bench lacks what is to be varied, or a level is outside its limits. Nothing has moved then.

    Examples
    --------
    >>> from aeflab_procedures import run
    >>> sweep = ParameterSweep(vary="temperature", first=24, last=26, points=3, start_nm=1549, stop_nm=1551)
    >>> round(run(sweep, "sim:high-q,rings=1").result["thermal_pm_per_k"])
    25
    """

    TITLE = "Sweep over a parameter"

    vary: parameters.Choice[Varied] = parameters.choice("Vary", get_args(Varied), "What changes between the sweeps.")
    ring: parameters.Count = parameters.count("Ring", 1, 1, 10_000, "Whose bias or heater it is, from 1.")
    first: parameters.Setting[str, str | float] = parameters.text(
        "First level", about="In V, dBm or C. Empty for the low end of a usual range."
    )
    last: parameters.Setting[str, str | float] = parameters.text("Last level", about="Empty for the high end.")
    points: parameters.Count = parameters.count("Levels", 9, 2, 201, "How many sweeps.")
    wait_s: parameters.Number = parameters.number(
        "Wait", 0.0, 0.0, 1e5, "s", "After each step. 0 waits for as long as the first step took to settle."
    )

    DATA_COLUMNS: ClassVar = [TIME, "Level", "Shift (pm)"]

    def prepare(self, config: BenchConfig) -> None:
        super().prepare(config)
        self._ends = [float(_ANY_LEVEL.convert(end)) if end.strip() else None for end in (self.first, self.last)]
        if self.vary == "temperature":
            require_parts(config, "a sweep over the temperature", "tec")
        elif self.vary != "power":
            require_parts(config, f"a sweep over a {self.vary}", "an electrode" if self.vary == "bias" else "a heater")
            if self.ring > len(config.chip.rings):
                raise InputError(f"there is no ring {self.ring}; the chip has {len(config.chip.rings)}. Count from 1.")

    def measure(self, session: Session) -> None:
        setting = Setting(session.bench, self.vary, self.ring - 1)
        first, last = (
            usual if end is None else end for end, usual in zip(self._ends, setting.usual_ends(), strict=True)
        )
        if first == last:
            raise InputError(f"the first and the last level are both {first:g}. Give two that differ.")
        levels = setting.levels(first, last, self.points)
        with session.part(0.0, 0.1):
            super().measure(session)  # which chooses the span and the step

        def keep(index: int, sweep: Sweep) -> None:
            described = {"level": float(levels[index]), "setting": LABELS[self.vary], "port": self._label}
            session.keep_sweep(f"level-{index + 1:03d}", sweep, **described)

        with session.part(0.1, 1.0):
            series, wait_s = sweep_over(
                session, setting, levels, lambda: self._sweep_and_fit(session, self._span), keep, self.wait_s or None
            )
        for trace in series.traces():
            session.trace(trace.name, trace.attributes, **trace.arrays)
            for level, shift_pm in zip(trace["level"], trace["shift_pm"], strict=True):
                session.row({"Level": level, "Shift (pm)": shift_pm})
        found = {key: value for key, value in series.as_dict().items() if key not in ("files", "failures")}
        notes = [*series.notes, *self._notes(session, followed=bool(series.main))]
        session.record(**found | {"notes": notes}, vary=self.vary, levels=levels, wait_s=wait_s)

    def _notes(self, session: Session, *, followed: bool) -> list[str]:
        if not followed:
            return [f"No resonance could be followed at '{self._label}'. Try another port or span, or more levels."]
        notes = [_NOTES[self.vary]] if self.vary in _NOTES else []
        hidden = self.vary in ("bias", "heater") and self.ring - 1 not in [column[0] for column in session.chip.columns]
        if hidden:
            notes.append(
                f"Light reaches ring {self.ring} only through the rings before it, so these slopes are not its own. "
                "'aeflab characterize' measures each ring's."
            )
        return notes

    def _sweep_and_fit(self, session: Session, span: SweepSpan) -> tuple[Sweep, SpectrumFit]:
        found = super()._sweep_and_fit(session, span)
        self._span = span
        return found

    def _emit_rows(self, session: Session, sweep: Sweep, fit: SpectrumFit) -> None:
        """The table has the main resonance's shifts instead."""
