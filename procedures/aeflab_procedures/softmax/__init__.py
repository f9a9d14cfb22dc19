"""Softmax through the chip, in closed loop."""
