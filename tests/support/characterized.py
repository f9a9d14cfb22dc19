"""Characterise a virtual chip, and keep its true values beside what was found."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np

from aeflab import open_bench
from aeflab.analysis.characterization import Characterization, analyse_run
from aeflab_procedures import Outcome, run
from aeflab_sim import truth

SAMPLE = Path(__file__).parents[1] / "samples" / "characterization-run"


@dataclass
class Measured:
    run: Outcome
    found: Characterization
    true_rings: tuple
    unsafe: list

    def __getitem__(self, key):
        return self.found.rings[key].value

    def true(self, key):
        return np.array([getattr(ring, key) for ring in self.true_rings])


def characterized(procedure, source, out):
    with open_bench(source) as bench:
        outcome = run(procedure, bench, out=out)
        backend = bench.backend
        return Measured(outcome, analyse_run(outcome), truth.true_rings(backend), truth.unsafe_outputs(backend))
