"""What a problem tells the certificates, the goals and the adaptive loop about itself."""

from dataclasses import dataclass
from typing import Any

from qols_fenicsx.galerkin.newton_engine import Nonlinearity
from qols_fenicsx.galerkin.weak_form import WeakForm
from qols_fenicsx.spaces.norms import Norm


@dataclass(frozen=True, eq=False, kw_only=True)
class ErrorControl:
    """How the error of a problem is measured and lowered. `Problem.error_control` returns one.

    Attributes:
        energy: The norm in which `certify` measures the error of u. By default it is the norm
            that the functional gives to that unknown, or without one the weak form's energy.
        weak_form: The problem as one second-order equation, from `Problem.weak_form`. It gives the
            adjoints of goals, the reactions, the shape derivative and minimal test spaces.
        elliptic: An `EllipticProblem` on the same domain that has the same u. The bounds that are
            proven for it then hold for this problem.
        nonlinearity: What Newton's method needs, if that problem has radiation or nonlinear data.
        degree: The default degree.
        certified_degree: That of `adapt` with `accuracy` or `goal`, if it is another.
        certified_formulation: The formulation of such a run, where test spaces are not minimal.
        prefers_minimal: Whether every solve prefers minimal test spaces, and not only such a run.
        may_lock: Whether a coarse mesh can be far too stiff, as in bending. `solve` then warns.
    """

    energy: Norm | None = None
    weak_form: WeakForm | None = None
    elliptic: Any = None
    nonlinearity: Nonlinearity | None = None
    degree: int = 2
    certified_degree: int | None = None
    certified_formulation: str | None = None
    prefers_minimal: bool = False
    may_lock: bool = False
