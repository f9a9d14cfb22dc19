"""Plots of the paper's models."""
