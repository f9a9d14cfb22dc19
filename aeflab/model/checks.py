"""Checks of the numbers that the models are given. Each returns its value, or raises an error that names it."""

import math
from numbers import Integral

from aeflab.errors import InputError

MAX_RANGE_L = 100.0


def positive(value: float, name: str) -> float:
    if not 0 < value < math.inf:
        raise InputError(f"{name} is {value:g}. Give a finite number above zero.")
    return float(value)


def within(value: float, name: str, low: float, high: float) -> float:
    if not low <= value <= high:
        raise InputError(f"{name} is {value:g}. Give a number from {low:g} to {high:g}.")
    return float(value)


def count(value: int, name: str, most: int, least: int = 1) -> int:
    if not isinstance(value, Integral) or not least <= value <= most:
        raise InputError(f"{name} is {value}. Give a whole number from {least} to {most}.")
    return int(value)


def logit_range(range_l: float) -> float:
    if not 0 < range_l <= MAX_RANGE_L:
        raise InputError(f"the range L is {range_l:g}. Give a number above 0 and at most {MAX_RANGE_L:g}; 8 is usual.")
    return float(range_l)


def seed(value: int) -> int:
    return count(value, "the seed", 2**63 - 1, least=0)
