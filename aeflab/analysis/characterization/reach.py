"""Other names for :mod:`aeflab.analysis.characterization.achievable_error`."""

from aeflab.analysis.characterization.achievable_error import AchievableError as Reach
from aeflab.analysis.characterization.achievable_error import achievable_errors as reach
from aeflab.analysis.characterization.achievable_error import weakest_cascade

__all__ = ["Reach", "reach", "weakest_cascade"]
