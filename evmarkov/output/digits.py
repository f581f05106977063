"""Numbers as text, with no more digits than their errors support."""

from __future__ import annotations

import math

_MOST_DIGITS = 12  # a double has nearly 16, but the last few of a computed value are rounding


def supported(value: float, error: float, *, extra: int = 0) -> str:
    """The value, down to the last digit whose unit is no smaller than the error, and `extra` digits beyond."""
    if not math.isfinite(value) or value == 0:
        return f"{value + 0.0:g}"  # adding 0.0 turns -0.0 into 0.0
    digits = _MOST_DIGITS
    if error > 0:
        first_place = math.floor(math.log10(abs(value)))
        last_place = math.ceil(math.log10(min(error, 1e308)))  # an infinite error has no ceiling
        digits = min(first_place - last_place + 1 + extra, _MOST_DIGITS)
    if digits >= 1:
        return f"{value:.{digits}g}"
    if abs(value) <= error:
        return "0"
    return f"{value:.0e}"


def error_text(error: float) -> str:
    """Two digits, rounded up, so that the error shown still covers the true one."""
    if error == 0:
        return "0"
    if not 1e-300 < error < 1e300:  # the unit below would underflow or overflow
        return f"{error:.1e}"
    unit = 10.0 ** (math.floor(math.log10(error)) - 1)
    units = math.ceil(error / unit - 1e-9)  # the rounding of the division must not lift 1.2 to 1.3
    return f"{units * unit:.1e}"


def setting_text(value: object) -> str:
    """The value of a parameter or of an argument of `build`."""
    if isinstance(value, float):
        return f"{value:.{_MOST_DIGITS}g}"
    return str(value)
