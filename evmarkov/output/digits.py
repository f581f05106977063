"""Numbers as text, with no more digits than their errors support."""

from __future__ import annotations

import math

_MOST = 12


def supported(value: float, error: float, *, extra: int = 0) -> str:
    """The value, down to the last digit whose unit is no smaller than the error, and `extra` digits beyond."""
    if not math.isfinite(value) or value == 0:
        return f"{value + 0.0:g}"
    digits = _MOST
    if error > 0:
        digits = min(math.floor(math.log10(abs(value))) - math.ceil(math.log10(min(error, 1e308))) + 1 + extra, _MOST)
    if digits < 1:
        return "0" if abs(value) <= error else f"{value:.0e}"
    return f"{value:.{digits}g}"


def error_text(error: float) -> str:
    """Two digits, rounded up."""
    if not 1e-300 < error < 1e300:
        return f"{error:.1e}" if error else "0"
    unit = 10.0 ** (math.floor(math.log10(error)) - 1)
    return f"{math.ceil(error / unit - 1e-9) * unit:.1e}"


def setting_text(value: object) -> str:
    return f"{value:.12g}" if isinstance(value, float) else str(value)
