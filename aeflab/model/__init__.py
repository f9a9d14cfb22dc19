"""The mathematics of the paper, as pure functions."""
