"""Numbers and tables as plain text."""

import math
from collections.abc import Iterable, Sequence

# The footnote under a table that holds an `estimate`.
ESTIMATES = "\n\n~ marks an estimate from sampled episodes or models, and +/- its 95% interval."


def table(header: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    """Return the rows in aligned columns. The first column is set left, and the others right."""
    lines = [header, *rows]
    widths = [max(len(line[column]) for line in lines) for column in range(len(header))]
    texts = []
    for line in lines:
        cells = [line[0].ljust(widths[0]), *map(str.rjust, line[1:], widths[1:])]
        texts.append("  ".join(cells).rstrip())
    return "\n".join(texts)


def number_format(size: float) -> str:
    """Return one format for all numbers up to `size`, so that a column's decimal points line up.

    It shows four significant digits of `size`, and turns to scientific notation for tiny numbers.
    """
    decimals = 3
    if 0 < size < math.inf:
        decimals -= math.floor(math.log10(size))
    if decimals >= 10:
        return "z.3e"
    return f"z,.{max(decimals, 0)}f"


def column(numbers: Iterable[float], digits: int) -> list[str]:
    """Return numbers in one format, which shows so many significant digits of the largest."""
    listed = list(numbers)
    style = number_format(max(map(abs, listed)) * 10.0 ** (4 - digits))
    return [f"{number:{style}}" for number in listed]


def percent(probability: float) -> str:
    """Return a probability in whole per cent. Only certainty shows as 0% or 100%."""
    if 0 < probability < 0.005:
        return "under 1%"
    if 0.995 <= probability < 1 - 1e-12:
        return "over 99%"
    return f"{probability:.0%}"


def estimate(value: float, margin: float, style: str) -> str:
    """Return `value` in the format `style`, marked as an estimate if it has a margin of error."""
    if not margin:
        return f"{value:{style}}"
    shown_margin = f"{margin:{style}}"
    rounds_to_zero = not shown_margin.strip("0.%")
    if rounds_to_zero:
        shown_margin = f"{100 * margin:.1g}%" if style.endswith("%") else f"{margin:.1g}"
    return f"~{value:{style}} +/- {shown_margin}"


def span(low: float, high: float, style: str) -> str:
    """Return "low to high", or one number if the two ends look alike in the format `style`."""
    shown_low = f"{low:{style}}"
    shown_high = f"{high:{style}}"
    if shown_low == shown_high:
        return shown_low
    return f"{shown_low} to {shown_high}"
