"""Finding and fitting the resonances of a measured spectrum, and what they say of the ring."""

from aeflab.analysis.spectrum.cascade import CascadeFit, fit_cascade
from aeflab.analysis.spectrum.results import Resonance, SpectrumFit, Unfitted
from aeflab.analysis.spectrum.ring import Coupling, RingFit, RingLine, fit_ring
from aeflab.analysis.spectrum.search import fit_spectrum

__all__ = [
    "CascadeFit",
    "Coupling",
    "Resonance",
    "RingFit",
    "RingLine",
    "SpectrumFit",
    "Unfitted",
    "fit_cascade",
    "fit_ring",
    "fit_spectrum",
]
