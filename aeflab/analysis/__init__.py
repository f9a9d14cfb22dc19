"""Measured arrays in, fitted numbers out."""
