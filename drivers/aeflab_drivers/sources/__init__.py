"""Drivers of voltage sources."""
