"""The names of ``aeflab_sim.randomness``."""

from aeflab_sim.randomness import Walks, Wander, stream

__all__ = ["Walks", "Wander", "stream"]
