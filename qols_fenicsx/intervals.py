"""Interval arithmetic, and the writing of points and of values with their bars."""

import itertools
import math
import operator
import re
from collections.abc import Callable, Iterable
from decimal import ROUND_CEILING, Decimal, localcontext

_LAST_DECIMAL = Decimal("1e-6")

type Operation = Callable[[float, float], float]


def propagated(
    operation: Operation, values: tuple[float, float], errors: tuple[float, float]
) -> float:
    """How far the result of an operation can be from that at the values, with its rounding."""
    (a, b), centre = values, operation(*values)
    ends = [[value - error, value + error] for value, error in zip(values, errors, strict=True)]
    if operation is operator.pow and abs(a) <= errors[0]:
        if b < 0 or not float(b).is_integer():
            return math.inf
        ends[0].append(0.0)
    if math.inf in errors or (operation is operator.truediv and abs(b) <= errors[1]):
        return math.inf
    distance = max(abs(operation(*corner) - centre) for corner in itertools.product(*ends))
    is_sum = operation in (operator.add, operator.sub)
    return distance + 4 * math.ulp(max(abs(a), abs(b)) if is_sum else centre)


def formatted(value: float, error: float, specification: str) -> str:
    """A value in the format of a float, and its bar in the same digits."""
    text, digits = format(value, specification), re.search(r"(\.\d+)?[eEfFgG%]?$", specification)
    assert digits is not None
    if not math.isfinite(value + error) or not digits[0]:
        return f"{text} ± {rounded_up(error)}"
    shown = Decimal(format(value, digits[0]).rstrip("%")) / (100 if "%" in digits[0] else 1)
    with localcontext(rounding=ROUND_CEILING):
        bar = format(_exact(error) + abs(shown - _exact(value)), digits[0])
    return f"{text} ± {bar}"


def shown(x: Iterable[float], resolution: float, digits: int = 4) -> str:
    """A point as people write it, with zero for a coordinate that is below the resolution."""
    return f"({', '.join(f'{c:.{digits}g}' if abs(c) > resolution else '0' for c in x)})"


def rounded_up(bound: float) -> str:
    """A bound to one or two digits, and still a bound."""
    if not 0 < bound < math.inf:
        return f"{bound:g}"
    return _written(_exact(bound).quantize(_last_place(bound), ROUND_CEILING))


def interval(value: float, error: float, shape_error: float = 0.0) -> str:
    """The digits of a value that both errors allow, with a bar that covers their rounding too."""
    if not math.isfinite(value + error + shape_error):
        return f"{value:.2g} ± {rounded_up(error)}"
    if error + shape_error == 0:
        return f"{value:.15g} ± 0"
    place = _last_place(max(error + shape_error, 1e-16 * abs(value)))
    shown = _exact(value).quantize(place) + 0
    bar = (_exact(error) + abs(shown - Decimal(float(value)))).quantize(place, ROUND_CEILING)
    # A bar of a few decimals is easier to compare with its value than one with an exponent.
    is_plain = "e" not in _written(shown) and place >= _LAST_DECIMAL and bar < 1
    return f"{_written(shown)} ± {f'{bar:f}' if is_plain else _written(bar)}"


def _exact(number: float) -> Decimal:
    return Decimal(repr(float(number)))


def _last_place(error: float) -> Decimal:
    """The unit of an error's first digit; or of its second, if the first is 1 or 2."""
    first = _exact(error).adjusted()
    return Decimal(1).scaleb(first - (_exact(error).scaleb(-first) < 3))


def _written(number: Decimal) -> str:
    """A number with the digits that it has, and an exponent only if it is far from one."""
    exponent = int(number.as_tuple().exponent)
    is_near_one = -5 < number.adjusted() and exponent < (3 if number.adjusted() < 6 else 1)
    return "0" if not number else f"{number:f}" if is_near_one else f"{number:e}"
