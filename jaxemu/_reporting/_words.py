"""Numbers and lists as a sentence has them."""

import math
from collections.abc import Sequence

MOST_OUTPUTS = 6
"""Only this many outputs get sentences and pictures of their own. The JSON has the numbers of all."""


def sentence(text: str) -> str:
    return f"{text[:1].upper()}{text[1:].rstrip('.')}."


def listed(words: Sequence[str], most: int = 8) -> str:
    words = [*words[: most - 1], f"{len(words) - most + 1} more"] if len(words) > most else words
    return words[0] if len(words) == 1 else f"{', '.join(words[:-1])} and {words[-1]}"


def counted(count: int, noun: str, plural: str | None = None) -> str:
    return f"{count:,} {noun if count == 1 else plural or noun + 's'}"


def number(value: float, digits: int = 3) -> str:
    """To so many significant digits, without an exponent below a million."""
    text = f"{value + 0.0:.{digits}g}"
    return (
        f"{float(text):.0f}"
        if "e+" in text and abs(value) < 1e6
        else text.replace("e+0", "e").replace("e+", "e")
    )


def digits_for(values: Sequence[float], spread: float) -> int:
    """How many significant digits tell `values` apart to a hundredth of `spread`, such as 1e7 + [0, 1]."""
    size = max(map(abs, values))
    return min(max(3, 2 + math.ceil(math.log10(size / spread))), 12) if size > 0 and spread > 0 else 4


def percent(share: float) -> str:
    """It reads 0% or 100% only if it is."""
    if 0 < share < 0.001 or 0.999 < share < 1:
        return "under 0.1%" if share < 0.5 else "over 99.9%"
    return f"{100 * share:.{0 if 0.015 < share < 0.985 else 1}f}%".replace(".0%", "%")


def chance(value: float, digits: int = 2) -> str:
    """So many digits of a probability, or of what it lacks of one."""
    if 0.9 < value < 1:
        return f"{value:.{min(digits - 1 - math.floor(math.log10(1 - value)), 8)}f}"
    return f"{value:.{digits}g}"


def odds(value: float, noun: str) -> str:
    """Such as ", or about 1 run in 2,100"; nothing where that would not help."""
    return f", or about 1 {noun} in {float(f'{1 / value:.2g}'):,.0f}" if 1e-12 < value < 0.1 else ""
