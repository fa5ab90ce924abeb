"""The keywords of a solve, checked once."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np


@dataclass(frozen=True)
class Settings:
    """How a problem is discretised and solved. `solve` describes each of these."""

    degree: int = 2
    formulation: str | None = None
    test_meshes: str = "coarsened"
    test_spaces: str = "auto"
    solver: str = "minres"
    rtol: float | None = None
    length_scale: float | None = None
    petsc_options: Mapping[str, Any] | None = None
    # Whether a certificate or a goal steers the run. "auto" then prefers minimal test spaces.
    is_certified: bool = False

    def __post_init__(self) -> None:
        if not isinstance(self.degree, int | np.integer) or self.degree < 1:
            raise ValueError(f"degree must be a whole number, at least 1, not {self.degree!r}.")
        check_choice("test_meshes", self.test_meshes, ("coarsened", "trial"))
        check_choice("test_spaces", self.test_spaces, ("auto", "paper", "reduced", "minimal"))
        check_choice("solver", self.solver, ("minres", "cg", "direct"))
        if self.rtol is not None:
            check_positive("rtol", self.rtol, below=1)
        if self.length_scale is not None:
            check_positive("length_scale", self.length_scale)


def check_choice(keyword: str, value: object, choices: Collection[str]) -> None:
    """Raise unless a keyword has one of these values."""
    if value not in choices:
        raise ValueError(f"{keyword} must be one of {list(choices)}, not {value!r}.")


def check_positive(keyword: str, value: Any, below: float = np.inf) -> None:
    """Raise unless a keyword is a positive number below a bound."""
    if not isinstance(value, Real) or not 0 < float(value) < below:
        bound = "" if below == np.inf else f" below {below}"
        raise ValueError(f"{keyword} must be a positive number{bound}, not {value!r}.")
