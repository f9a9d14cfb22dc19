"""What really happened on an in-process virtual bench. This watches a run, and tells the procedure nothing."""

from typing import Any

import numpy as np

from aeflab.bench.bench import open_bench
from aeflab.records.calibration import Calibration
from aeflab_procedures import BenchProcedure, Calibrate, Track
from aeflab_procedures.calibration.restore import restore
from aeflab_procedures.framework.session import Session

_UNTRACKED_LOOKS = 60


class Witness:
    def __init__(self, procedure: BenchProcedure) -> None:
        self._procedure = procedure
        self._found: dict[str, float] = {}

    def hear(self, topic: str, record: Any) -> None:
        if topic == "calibration" and isinstance(self._procedure, Calibrate) and record.step == "verified":
            self._note("true_max_rel_error", record, worst=False)
        elif topic == "resting":
            self._note("true_worst_max_rel_error", record, worst=True)

    def result(self) -> dict[str, float]:
        if self._found and isinstance(self._procedure, Track):
            self._found["true_untracked_max_rel_error"] = _untracked_error(self._procedure)
        return self._found

    def _note(self, key: str, calibration: Calibration, *, worst: bool) -> None:
        bench = self._procedure.bench
        if bench.config.backend != "sim":
            return
        from aeflab_sim.truth import true_max_rel_error

        # A chip that does not drift is judged in its steady state, which is what a later restore will find.
        live = worst or bench.config.backend_section.drift != "none"
        error = true_max_rel_error(bench.backend, calibration, live=live)
        self._found[key] = max(error, self._found.get(key, 0.0)) if worst else error


def _untracked_error(track: Track) -> float:
    """The worst error of the same chip, drifting in the same way, when it is restored and then left alone."""
    from aeflab_sim.truth import true_max_rel_error

    with open_bench(track.bench.config) as twin:
        calibration = restore(Session(twin), track.load())
        errors = []
        for _ in range(_UNTRACKED_LOOKS):
            twin.clock.sleep(track.duration_s / _UNTRACKED_LOOKS)
            errors.append(true_max_rel_error(twin.backend, calibration, live=True))
    return float(np.max(errors))
