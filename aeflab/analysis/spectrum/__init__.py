"""Finding and fitting the resonances of a measured spectrum."""

from aeflab.analysis.spectrum.results import Resonance, SpectrumFit
from aeflab.analysis.spectrum.search import fit_spectrum

__all__ = ["Resonance", "SpectrumFit", "fit_spectrum"]
