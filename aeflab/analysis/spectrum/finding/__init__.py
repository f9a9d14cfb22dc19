"""Where a trace may have resonances, and what else is in it: glitches and ripple."""
