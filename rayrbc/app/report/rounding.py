"""Numbers as a table shows them."""

import math
import re
from decimal import Decimal

_RAISED = str.maketrans("-0123456789", "⁻⁰¹²³⁴⁵⁶⁷⁸⁹")


def power_of_ten(exponent: int) -> str:
    return f"10{str(exponent).translate(_RAISED)}"


def rounded(value: float, digits: int, deviation: float | None = None) -> str:
    """Such as `1,250`, `0.930 ± 0.004` or `2.50 × 10⁻⁷`; a dash for what is not finite."""
    if not math.isfinite(value):
        return "–"
    exponent = int(f"{max(abs(value), deviation or 0):.{digits - 1}e}".partition("e")[2])
    power = 0 if -3 < exponent < 6 else exponent
    is_whole = not power and not deviation and value == round(value)
    places = 0 if is_whole else max(0, digits - 1 - exponent + power)
    numbers = [value] if deviation is None else [value, deviation]
    scaled = (Decimal(number).scaleb(-power) for number in numbers)
    text = " ± ".join(f"{number:,.{places}f}" for number in scaled).replace("-", "−")
    if not power:
        return text
    return f"{text if deviation is None else f'({text})'} × {power_of_ten(power)}"


def level(value: float) -> str:
    """A number that the user gave, without idle digits."""
    digits, _, exponent = f"{value:g}".replace("-", "−", value < 0).partition("e")
    if not exponent:
        return digits
    return f"{digits} × {power_of_ten(int(exponent))}".removeprefix("1 × ")


def shortened(setting: str) -> str:
    """A search leaves its numbers with all seventeen digits."""
    return re.sub(r"(?<==)-?\d+\.\d{7,}(e[-+]\d+)?", lambda one: f"{float(one[0]):.4g}", setting)
