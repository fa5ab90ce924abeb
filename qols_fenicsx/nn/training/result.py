"""What training returns."""

from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any

from numpy.typing import ArrayLike
from torch import Tensor

from ..files import PathLike
from ..output import figures
from . import checkpoint
from .assembly import Run

if TYPE_CHECKING:
    from matplotlib.figure import Figure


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
        self, run: Run, history: list[Record], status: str, content: dict[str, Any]
    ) -> None:
        self.model, self.history, self.status = run.model, history, status
        self._run, self._content = run, content

    @cached_property
    def estimator(self) -> float:
        """An estimate of the error, in the norm of `h1_error` and not squared.

        It is the norm of the residual, on new points and against linear test spaces that training
        did not use, so it equals the error up to constants that depend on the problem. It includes
        the errors of the flux, the pressure and the vorticity, if the model has those. It is
        computed on first use, which takes seconds.
        """
        return self._run.estimate()

    def plot(
        self,
        path: PathLike | None = None,
        *,
        axes: tuple[int, int] = (0, 1),
        through: ArrayLike | None = None,
    ) -> "Figure":
        """Draw the solution beside the pointwise residual of the equation. Needs Matplotlib.

        Args:
            path: An image file to write, which needs no display. Without it a window opens.
            axes: The two coordinates that vary in the picture.
            through: A point of the slice that is drawn in more than two dimensions. By default,
                the middle of the largest box.

        Returns:
            The Matplotlib figure.
        """
        return figures.plot(self._run.loss, self.model, path, axes, through)

    def u(self, points: Tensor | ArrayLike) -> Tensor:
        """The solution (n,) at (n, d) points, or the velocity (n, d) of a Stokes problem."""
        return self.model.u(points)

    def save(self, path: PathLike) -> None:
        """Write a checkpoint of the end of training, for `load` or `train(resume=...)`."""
        checkpoint.write(path, self._content)

    def __repr__(self) -> str:
        last = f", loss {self.history[-1].loss:.3g}" if self.history else ""
        return f"<Result: {self.status} after {len(self.history)} epochs{last}>"
