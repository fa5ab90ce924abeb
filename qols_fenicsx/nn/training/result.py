"""What training returns."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

from numpy.typing import ArrayLike
from torch import Tensor

from ..networks.model import Model
from . import checkpoint


@dataclass(frozen=True)
class Record:
    """The state of a run after one epoch.

    Attributes:
        epoch: Counted from 1.
        seconds: Wall time so far, without the time spent on measuring errors.
        cpu_seconds: The same in CPU time of the process.
        loss: Of the rescaled problem, on this epoch's points.
        error: As `h1_error` gives it, in the epochs where it was measured; otherwise None.
    """

    epoch: int
    seconds: float
    cpu_seconds: float
    loss: float
    error: float | None


class Result:
    """A trained model and the course of its training.

    Attributes:
        model: The `Model`, a torch module.
        history: A `Record` for each epoch.
        status: "finished", "interrupted" (Ctrl-C) or "non-finite". In the last two cases the model
            is that of the last good epoch.
    """

    def __init__(
        self,
        model: Model,
        history: list[Record],
        status: str,
        estimate: Callable[[], float],
        content: dict[str, Any],
    ) -> None:
        self.model, self.history, self.status = model, history, status
        self._estimate, self._content = estimate, content

    @cached_property
    def estimator(self) -> float:
        """The paper's estimate of the error, in the norm of `h1_error` and not squared.

        It is computed on first use, which takes seconds. It measures the residual against
        limited test functions, so in general it is a lower bound of the residual's norm. After
        AdamW it can be ten times smaller than the error; see docs/neural.md.
        """
        return self._estimate()

    def u(self, points: Tensor | ArrayLike) -> Tensor:
        """The solution (n,) at (n, d) points, or the velocity (n, d) of a Stokes problem."""
        return self.model.u(points)

    def save(self, path: checkpoint.PathLike) -> None:
        """Write a checkpoint of the end of training, for `load` or `train(resume=...)`."""
        checkpoint.write(path, self._content)

    def __repr__(self) -> str:
        last = f", loss {self.history[-1].loss:.3g}" if self.history else ""
        return f"<Result: {self.status} after {len(self.history)} epochs{last}>"
