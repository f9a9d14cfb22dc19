"""What a characterisation run measured, worked out from its folder with no bench."""

from aeflab.analysis.characterization.analyse import analyse_run
from aeflab.analysis.characterization.estimates import Estimate
from aeflab.analysis.characterization.results import Characterization

__all__ = ["Characterization", "Estimate", "analyse_run"]
