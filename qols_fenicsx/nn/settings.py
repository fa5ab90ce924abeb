"""The check that numerical settings share."""

import math
import numbers


def check_positive(kind: type[int] | type[float], **settings: float | None) -> None:
    """Raise unless each setting is None, or a positive and finite number of this kind."""
    wanted, noun = (numbers.Integral, "integer") if kind is int else (numbers.Real, "number")
    for name, value in settings.items():
        if value is not None and not (isinstance(value, wanted) and 0 < float(value) < math.inf):
            raise ValueError(f"{name} must be a positive {noun}, not {value!r}.")
