"""One chip of a lot. This is all that runs on a worker, and it writes no file."""

import math
from dataclasses import dataclass, replace

from aeflab.arrays import FloatArray
from aeflab.bench.bench import Bench, open_bench
from aeflab.benchfile.schema import BenchConfig
from aeflab.errors import AbortedError, AeflabError, InputError, InstrumentError, ToleranceError, UnsafeError
from aeflab.records.calibration import Calibration
from aeflab_procedures import Calibrate
from aeflab_procedures.framework.session import Session
from aeflab_sim.alignability import heater_room_nm
from aeflab_sim.settings.virtual import VirtualSettings
from aeflab_sim.truth import true_max_rel_error
from aeflab_sim.truth.error import true_row_error

PASSED = "passed"
UNALIGNABLE = "cannot be aligned"
CRASHED = "crashed"

_STEP_AFTER = {None: "alignment", "aligned": "the a/b calibration", "driven": "the C calibration"}


@dataclass(frozen=True)
class Recipe:
    """What every chip of a lot has in common."""

    config: BenchConfig
    family: str = "auto"
    range_l: float | None = None
    target: float | None = None
    """The largest true error that passes. None holds each chip to its calibration's own tolerance."""
    objective: str = "exp"
    logits: FloatArray | None = None
    """The rows themselves, since a worker may not have their file."""

    def check(self) -> None:
        if not isinstance(self.config.backend_section, VirtualSettings):
            raise InputError(f"{self.config.source}: a lot needs a virtual bench. Give one such as sim:high-q,rings=5.")
        if self.target is not None and not 0 < self.target < math.inf:
            raise InputError(f"the target should be a fraction above 0, such as 0.005, not {self.target:g}.")
        self.procedure()
        open_bench(self.config).close()

    def procedure(self) -> Calibrate:
        procedure = Calibrate(family=self.family, range_l=self.range_l, objective=self.objective, logits=self.logits)
        procedure.prepare(self.config)
        return procedure

    def bench_of(self, seed: int) -> BenchConfig:
        virtual = self.config.backend_section.model_copy(update={"seed": seed})
        return self.config.model_copy(update={"backend_section": virtual})


@dataclass(frozen=True)
class Chip:
    """A chip's fate. A figure that it never got to is NaN."""

    seed: int
    outcome: str
    true_max_rel_error: float = math.nan
    max_rel_error: float = math.nan
    design_error: float = math.nan
    heater_room_nm: float = math.nan
    """From the true values. Below 0, no procedure could put all the rings on one probe."""
    bench_seconds: float = math.nan
    message: str = ""
    true_row_error: float = math.nan
    row_error: float = math.nan
    """The p95 of the rows' errors, true and as measured. The objective softmax is judged by these."""


def calibrate_chip(recipe: Recipe, seed: int) -> Chip:
    chip = Chip(seed, CRASHED)
    try:
        with open_bench(recipe.bench_of(seed)) as bench:
            chip = replace(chip, heater_room_nm=heater_room_nm(bench.backend))
            chip = _calibrated(recipe, bench, chip)
    except AbortedError:
        raise
    except UnsafeError as error:
        chip = replace(chip, outcome="instrument fault", message=chip.message or str(error))
    except Exception as error:  # noqa: BLE001 - a bug that one chip brings out is a finding of the lot
        chip = replace(chip, outcome=CRASHED, message=f"{type(error).__name__}: {error}")
    return replace(chip, message=" ".join(chip.message.split()))


def _calibrated(recipe: Recipe, bench: Bench, chip: Chip) -> Chip:
    session, failure = Session(bench), None
    try:
        recipe.procedure().measure(session)
    except AbortedError:
        raise
    except AeflabError as error:
        failure = error
    reached = session.calibration
    chip = replace(chip, bench_seconds=round(session.bench_seconds, 3), message=str(failure or ""))
    if reached is not None and reached.quality is not None:
        drifts = bench.config.backend_section.drift != "none"
        chip = replace(
            chip,
            true_max_rel_error=float(true_max_rel_error(bench.backend, reached, live=drifts)),
            max_rel_error=reached.quality.max_rel_error,
            design_error=reached.design_error or 0.0,
        )
        if reached.quality.row_error is not None:
            true_error = true_row_error(bench.backend, reached, recipe.logits, live=drifts)
            chip = replace(chip, true_row_error=true_error, row_error=reached.quality.row_error["p95"])
    outcome = _outcome(chip, reached, failure, recipe.target)
    return replace(chip, outcome=UNALIGNABLE if outcome != PASSED and chip.heater_room_nm < 0 else outcome)


def _outcome(chip: Chip, reached: Calibration | None, failure: AeflabError | None, target: float | None) -> str:
    if isinstance(failure, InstrumentError):
        return "instrument fault"
    if reached is None or reached.quality is None or not isinstance(failure, ToleranceError | None):
        return f"failed in {_STEP_AFTER.get(reached.step if reached else None, 'Verify')}"
    if failure is not None:
        return f"rejected by Verify, limited by the {reached.quality.limited_by}"
    true_error = chip.true_max_rel_error if reached.quality.row_error is None else chip.true_row_error
    if true_error <= (target or reached.quality.tolerance):
        return PASSED
    if true_error <= reached.quality.tolerance:
        return f"above the target, limited by the {reached.quality.limited_by}"
    return "wrongly passed by Verify"
