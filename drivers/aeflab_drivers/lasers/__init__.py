"""Drivers of lasers."""
