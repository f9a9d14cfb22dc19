"""Checking a rack and its wiring against the bench file."""
