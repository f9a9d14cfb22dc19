"""Turning a bench by hand: what the window's live views set and measure. None of it needs Qt."""
