"""What is really so on a virtual bench. For tests and final reports: a procedure never looks here.

Nothing in this package moves an instrument, takes bench time or changes what a seed gives.
"""

from aeflab_sim.chip.fabrication import TrueRing
from aeflab_sim.truth.drives import Drive, steady_powers_w, true_powers_w
from aeflab_sim.truth.error import true_max_rel_error
from aeflab_sim.truth.outputs import Extremes, extremes, unsafe_outputs
from aeflab_sim.truth.sizes import TrueEffects, true_effects, true_resonances_nm, true_rings
from aeflab_sim.truth.transfer import true_transfer

__all__ = [
    "Drive",
    "Extremes",
    "TrueEffects",
    "TrueRing",
    "extremes",
    "steady_powers_w",
    "true_effects",
    "true_max_rel_error",
    "true_powers_w",
    "true_resonances_nm",
    "true_rings",
    "true_transfer",
    "unsafe_outputs",
]
