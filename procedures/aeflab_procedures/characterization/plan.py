"""Which measurements a bench allows, and the making of them in order, from the start or from a stopped run."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial
from itertools import pairwise

import numpy as np

from aeflab.analysis.characterization.results import Setup
from aeflab.analysis.characterization.tuning_curve import TuningCurve
from aeflab.bench.parts import lacking
from aeflab.benchfile.schema import BenchConfig, ChipConfig
from aeflab.errors import InputError
from aeflab.records.calibration import FILE_NAME, Calibration, load_calibration
from aeflab.records.runs import Run
from aeflab_procedures.alignment.align import align
from aeflab_procedures.calibration.dynamics import with_lags
from aeflab_procedures.characterization import resonances, responses, time_dependence, unaligned
from aeflab_procedures.characterization.electrode_sweeps import ElectrodeSweeper
from aeflab_procedures.characterization.reference import Reference
from aeflab_procedures.framework.session import Session
from aeflab_procedures.measurement.electrode_scans import locate_rings
from aeflab_procedures.measurement.operating_point import apply_operating_point
from aeflab_procedures.measurement.player import half_span_v

# In the order in which they run, each with its share of the progress bar and the traces that it leaves. Drift is last,
# since it leaves charge on the chip.
_STEPS: dict[str, tuple[float, tuple[str, ...]]] = {
    "meters": (0.2, ("dark",)),
    "currents": (0.3, ("heater-currents",)),
    "electrodes": (2.0, ("before", "after", "lines", "step")),
    "loss": (0.0, ("reference",)),
    "spectrum": (1.5, ("through", "aligned", "orders")),
    "background": (0.3, ("background",)),
    "stability": (2.0, ("stability",)),
    "heaters": (12.0, ("heater-tail", "heaters")),
    "power": (2.0, ("power",)),
    "temperature": (8.0, ("temperature",)),
    "drift": (14.0, ("drift", "hold")),
}
MEASUREMENTS = tuple(_STEPS)

_IN_THE_DARK = ("meters", "currents")
_ALIGNING = 3.0  # its share of the progress bar
_IN_SIGHT = 1.0  # half-widths: the rings of a stopped run that are this near need no search
_Step = Callable[[], str | None]


@dataclass(frozen=True)
class Request:
    """``measurements`` are those that were asked for and that the bench allows. ``skipped`` says why others are not."""

    measurements: tuple[str, ...]
    skipped: tuple[str, ...]
    probe_nm: float | None
    rounds: int
    temperature_step_k: float
    drift_s: float
    reference: Reference | None
    earlier: Run | None


def can_align(config: BenchConfig) -> bool:
    return not lacking(config, "electrodes", "heaters")


def missing_for(config: BenchConfig, name: str) -> list[str]:
    """What this bench lacks for a measurement."""
    if name in ("meters", "spectrum", "power"):
        return []
    if name == "temperature":
        return lacking(config, "tec")
    if name in ("currents", "heaters"):
        return lacking(config, "a heater")
    return lacking(config, "an electrode") if name == "electrodes" else lacking(config, "electrodes", "heaters")


def measuring_channels(chip: ChipConfig) -> tuple[int, ...]:
    """Each cascade's own channel. A shared cascade is measured at the order nearest to its nominal resonance."""
    if not chip.topology.shares_cascade:
        return tuple(range(len(chip.channels)))
    return (int(np.argmin([abs((c.resonance_nm or chip.resonance_nm) - chip.resonance_nm) for c in chip.channels])),)


class Campaign:
    """The run's result lists under ``done`` the measurements that are finished."""

    def __init__(self, session: Session, request: Request) -> None:
        self._session, self._request = session, request
        self._setup = _setup(session, request.measurements)
        self._done: list[str] = []
        self._skipped = list(request.skipped)

    def make(self) -> None:
        session, request = self._session, self._request
        if request.earlier is not None:
            self._take_over(request.earlier)
        self._record()
        wanted = set(request.measurements) | ({"currents"} if "heaters" in request.measurements else set())
        dark: dict[str, _Step] = {
            "meters": partial(resonances.measure_dark, session),
            "currents": partial(responses.measure_heater_currents, session),
        }
        with session.part(0.0, 0.02):
            self._run({name: step for name, step in dark.items() if name in wanted})
        if wanted - {*_IN_THE_DARK, *self._done}:
            with session.part(0.02, 1.0):
                self._aligned() if can_align(session.bench.config) else self._from_spectra()

    def _take_over(self, earlier: Run) -> None:
        result, names = earlier.result, earlier.trace_names()
        self._done = [name for name in MEASUREMENTS if name in result.get("done", ())]
        self._skipped = list(result.get("skipped") or self._skipped)
        kept = [trace for name in self._done for trace in _STEPS[name][1] if trace in names]
        varied = tuple(unaligned.VARIED[name] for name in self._done if name in unaligned.VARIED)
        self._session.take_over(
            earlier, [*kept, *(name for name in names if name.startswith("swept") and name.endswith(varied))]
        )
        if "lines" in kept:
            self._setup = Setup.model_validate(result["setup"])

    def _record(self) -> None:
        skipped = list(dict.fromkeys(self._skipped))
        self._session.record(setup=self._setup.model_dump(mode="json"), done=self._done, skipped=skipped)

    def _run(self, steps: Mapping[str, _Step]) -> None:
        left = [name for name in steps if name not in self._done]
        edges = np.cumsum([0.0, *(_STEPS[name][0] for name in left)])
        for name, part in zip(left, pairwise((edges / (edges[-1] or 1.0)).tolist()), strict=True):
            with self._session.part(*part):
                reason = steps[name]()
            self._skipped += [reason] if reason else []
            self._done.append(name)
            self._record()

    # With the rings aligned.

    def _aligned(self) -> None:
        session, request = self._session, self._request
        left = sum(_STEPS[name][0] for name in request.measurements if name not in self._done)
        aligned_at, measured_at = np.array([_ALIGNING, _ALIGNING + 2.0]) / (_ALIGNING + 2.0 + left)
        with session.part(0.0, aligned_at):
            aligned = self._alignment()
        if "electrodes" not in self._done:
            self._setup = _with_first_guesses(self._setup, session, aligned)
            self._record()
        sweeper = ElectrodeSweeper(session, self._setup, aligned)
        with session.part(aligned_at, measured_at):
            tuning = self._tuning(sweeper)
        steps: dict[str, _Step] = {
            "loss": partial(_keep_reference, sweeper, request.reference),
            "spectrum": partial(resonances.measure_spectrum, sweeper, request.rounds),
            "background": partial(resonances.measure_background, sweeper, request.rounds),
            "stability": partial(time_dependence.measure_stability, sweeper, tuning),
            "heaters": partial(responses.measure_heaters, sweeper, tuning, request.rounds),
            "power": partial(responses.measure_power, sweeper, tuning, request.rounds),
            "temperature": partial(responses.measure_temperature, sweeper, tuning, request.temperature_step_k),
            "drift": partial(time_dependence.measure_drift, sweeper, tuning, request.drift_s),
        }
        with session.part(measured_at, 1.0):
            self._run({name: step for name, step in steps.items() if name in ("loss", *request.measurements)})

    def _alignment(self) -> Calibration:
        """That of the stopped run if its rings are still in sight, or else a new one on the same probe."""
        session, earlier, probe_nm = self._session, self._request.earlier, self._request.probe_nm
        if earlier is not None and (earlier.path / FILE_NAME).is_file():
            found = load_calibration(earlier.path)
            if found.has_lines and found.measured.output_lag_s is not None:
                apply_operating_point(session, found)
                moved = locate_rings(session.bench, found).moved_v * [line.half_widths_per_v for line in found.lines]
                if (np.abs(moved) < _IN_SIGHT).all():
                    return session.checkpoint(found)
            if not any(channel.probe_nm for channel in session.chip.channels) and "electrodes" in self._done:
                probe_nm = found.channels[0].probe_nm
        return session.checkpoint(with_lags(session.bench, align(session, probe_nm)))

    def _tuning(self, sweeper: ElectrodeSweeper) -> TuningCurve:
        earlier, rounds = self._request.earlier, self._request.rounds
        lines = earlier.trace("lines") if earlier is not None and "electrodes" in self._done else None
        resonances.centre_rings(sweeper, lines)
        self._session.checkpoint(sweeper.aligned.with_rings(heater_v=self._session.heating.levels_v))
        if lines is None:
            with self._session.part(0.2, 0.7):
                lines = resonances.measure_lines(sweeper, rounds)
            with self._session.part(0.7, 1.0):
                self._run({"electrodes": partial(time_dependence.measure_steps, sweeper, rounds)})
        return resonances.tuning_from(sweeper, lines)

    # From spectra alone.

    def _from_spectra(self) -> None:
        session, setup = self._session, self._setup
        ports = unaligned.visible_rings(session, setup)
        lacks = "; ".join(lacking(session.bench.config, "electrodes", "heaters"))
        if hidden := [str(ring + 1) for ring in range(setup.rings) if ring not in ports]:
            self._skipped.append(
                f"Ring{'s' * (len(hidden) > 1)} {', '.join(hidden)} cannot be seen alone until the chip is aligned, "
                f"which needs {lacks}."
            )
        self._skipped.append(
            "These values come from spectra. Their Q is that of a resonance as it appears, so a splitting that is too "
            "small to see lowers it, and their shifts are those after a few seconds."
        )
        with session.part(0.0, 0.2):
            views = [unaligned.measure_orders(session, setup, ring, port) for ring, port in ports.items()]

        def slopes(name: str) -> str | None:
            if name == "power" and (reason := responses.why_no_power_shift(session.bench)):
                return reason
            part = {"electrodes": "electrode", "heaters": "heater"}.get(name)
            reasons = [
                unaligned.measure_slope(session, view, unaligned.VARIED[name], self._request.temperature_step_k)
                for view in views
                if part is None or getattr(session.chip.rings[view.ring], part)
            ]
            return " ".join(filter(None, reasons))

        with session.part(0.2, 1.0):
            self._run({name: partial(slopes, name) for name in unaligned.VARIED if name in self._request.measurements})
        self._record()


def _keep_reference(sweeper: ElectrodeSweeper, reference: Reference | None) -> str | None:
    if reference is None:
        return None
    try:
        losses = [reference.loss_db(sweeper.probes_nm[channel]) for channel in sweeper.setup.channels]
    except InputError as error:
        # The probe is known only now, and the rest of the run is worth having.
        return f"The reference is not used: {error}"
    loss_db, ci95_db = np.array(losses).T
    sweeper.session.trace("reference", {"source": reference.source}, loss_db=loss_db, loss_ci95_db=ci95_db)
    return None


def _setup(session: Session, measurements: tuple[str, ...]) -> Setup:
    """A bench file that lists no rings is taken to have one on each channel."""
    chip, channels = session.chip, measuring_channels(session.chip)
    columns = chip.columns if chip.rings else [[index] for index in range(len(channels))]
    as_given = ("topology", "fsr_nm", "q_loaded", "tuning_pm_per_v", "heater_ohm", "temperature_c", "meter_floor_w")
    return Setup(
        measurements=measurements,
        columns=tuple(map(tuple, columns)),
        channels=channels,
        nominal_nm=tuple(chip.channels[channel].resonance_nm or chip.resonance_nm for channel in channels),
        neighbours=tuple(tuple(chip.neighbours(ring)) for ring in range(len(chip.rings))) or ((),) * len(columns),
        monitors=chip.has_monitors,
        highest_dbm=session.bench.light.power_span_dbm.high,
        electrode_span_v=2 * half_span_v(session.bench) if chip.has_electrodes else 0.0,
        heater_ohm_is_stated=chip.states("heater_ohm"),
        **{key: getattr(chip, key) for key in as_given},
    )


def _with_first_guesses(setup: Setup, session: Session, aligned: Calibration) -> Setup:
    """Those that the alignment measured, in place of the bench file's."""
    probes_nm = np.array([aligned.wavelengths_nm(0.0)[setup.channels[setup.column_of(k)]] for k in range(setup.rings)])
    half_width_nm = 1e-3 * float(np.median([line.half_width_pm for line in aligned.lines]))
    guesses = {
        "fsr_nm": aligned.measured.fsr_nm or setup.fsr_nm,
        "q_loaded": float(probes_nm.mean()) / (2 * half_width_nm),
        "tuning_pm_per_v": float(np.median([abs(line.pm_per_v) for line in aligned.lines])),
        "cold_nm": tuple((probes_nm - session.heating.shifts_nm).tolist()),
    }
    return setup.model_copy(update=guesses)
