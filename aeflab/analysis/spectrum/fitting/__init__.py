"""Fitting the candidates, alone and together, and judging which of them are resonances."""
