"""The resonance fitter: one peak or dip on any axis, or many such at once."""

from aeflab.analysis.resonance.first_guess import peak_position
from aeflab.analysis.resonance.fitter import ResonanceFit, fit_resonance

__all__ = ["ResonanceFit", "fit_resonance", "peak_position"]
