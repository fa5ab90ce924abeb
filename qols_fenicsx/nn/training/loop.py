"""The training loop: bounds, progress, checkpoints, and keeping the last good model."""

import dataclasses
import math
import numbers
import time
import warnings
from pathlib import Path
from typing import Any

import numpy as np
import torch
from tqdm.auto import tqdm

from ..files import PathLike
from ..optimizers.adamw import AdamW
from ..optimizers.levenberg_marquardt import GaussNewton
from ..output.errors import ErrorNorm, Function
from ..problems.elliptic import Problem
from ..problems.rescaled import Rescaled, rescaled_of
from ..problems.stokes import StokesProblem
from ..settings import check_positive
from .assembly import Run, assemble
from .checkpoint import built_in_network, describe, read, write
from .result import Record, Result

_CHECKPOINT_INTERVAL = 60.0  # seconds


def train(
    problem: Problem | StokesProblem,
    *,
    method: str = "qols1",
    optimizer: str | AdamW | GaussNewton = "adamw",
    epochs: int | None = None,
    seconds: float | None = None,
    seed: int = 0,
    network: torch.nn.Module | None = None,
    test_network: torch.nn.Module | None = None,
    device: str | torch.device = "cpu",
    exact: Function | None = None,
    error_every: int = 50,
    checkpoint: PathLike | None = None,
    resume: PathLike | None = None,
    progress: bool | None = None,
) -> Result:
    """Train a network to solve a problem.

    Ctrl-C or a non-finite loss ends the run with a warning, and the last good model is returned.

    Args:
        problem: A `Problem` or a `StokesProblem`.
        method: "qols1", "qols1-laplace", "qols2", "qols2-laplace", "deep-ritz", "pinn", "wan",
            or "qols1-weak", the mild-weak loss.
        optimizer: "adamw" (the paper's Algorithm 1) or "gauss-newton"; or, to change their
            settings, an `AdamW` or a `GaussNewton`.
        epochs: Stop after this many epochs. For Gauss-Newton an epoch is one step.
        seconds: Stop when one more epoch would exceed this much wall time. With neither bound,
            AdamW runs 15,000 epochs and Gauss-Newton 60 seconds. In a resumed run, both bounds
            include what came before.
        seed: Of the initial weights and the points.
        network: Your own trial network, which is copied. It gets points of the reference domain,
            in [-1, 1]ᵈ, and must treat each on its own. Each interface adds two inputs. The
            flux across interfaces takes d² more outputs.
        test_network: Likewise, the test network of Algorithm 1. `ResNet` is the default for both
            there, and `MLP` for Gauss-Newton.
        device: Where AdamW evaluates the networks.
        exact: The solution, used only to put errors in the history.
        error_every: Measure the error in the first and last epoch, and at this interval.
        checkpoint: A file to save the run to, every minute and at the end.
        resume: A checkpoint to go on from. The problem, method and settings must be the same.
        progress: Whether to show a progress bar. By default, only on a terminal or in a notebook.

    Raises:
        FloatingPointError: If the loss is not finite in the very first epoch.
        OSError: If the last checkpoint cannot be written. Its attribute `result` holds the run.
    """
    clock = _Clock()
    check_positive(int, epochs=epochs, error_every=error_every)
    check_positive(float, seconds=seconds)
    if not isinstance(seed, numbers.Integral):
        raise ValueError(f"seed must be an integer, not {seed!r}.")
    settings = _settings(optimizer)
    if epochs is None and seconds is None:
        epochs, seconds = (15_000, None) if isinstance(settings, AdamW) else (None, 60.0)
    if checkpoint is not None:
        checkpoint = Path(checkpoint).expanduser()
        if checkpoint.is_dir() or not checkpoint.parent.is_dir():
            raise ValueError(
                f"checkpoint must name a file in a folder that exists, not {checkpoint}."
            )
    rescaled = rescaled_of(problem)
    identity = {"method": str(method), "optimizer": type(settings).__name__}
    identity |= {name: _plain(value) for name, value in vars(settings).items()}
    saved = None if resume is None else _resumable(resume, identity, rescaled)
    if saved and network is None and isinstance(settings, GaussNewton):
        network = built_in_network(saved["model"])  # the default was once a deeper one
    run = assemble(rescaled, method, settings, network, test_network, _device(device), int(seed))
    history = _restore(run, saved, resume) if saved else []
    if history:
        clock.shift(history[-1].seconds, history[-1].cpu_seconds)
    with clock:
        norm = None if exact is None else ErrorNorm(rescaled.shape, exact)

    def error() -> float | None:
        with clock:
            return None if norm is None else norm(run.model.u)

    def content() -> dict[str, Any]:
        run.centre_pressure()
        return {
            "model": describe(run.model, rescaled.shape, run.loss.kinks),
            "settings": identity,
            "problem": rescaled.fingerprint,
            "optimizer": run.stepper.state,
            "history": [(r.epoch, r.seconds, r.cpu_seconds, r.loss, r.error) for r in history],
        }

    def done() -> float:
        last = history[-1].seconds - history[-2].seconds if len(history) > 1 else 0.0
        by_time = (clock.read()[0] + last) / (seconds or math.inf)
        return max(len(history) / (epochs or math.inf), by_time)

    status, saved_at = "finished", time.perf_counter()
    good = len(history), run.stepper.state
    bar = tqdm(
        total=1.0,
        initial=min(done(), 1.0),
        desc=method,
        bar_format="{l_bar}{bar}| {elapsed}<{remaining}{postfix}",
        disable=None if progress is None else not progress,
    )
    try:
        while not history or done() < 1:
            epoch = len(history) + 1
            loss, state = run.stepper.step(epoch - 1), run.stepper.state
            if not (math.isfinite(loss) and all(t.isfinite().all() for t in state.values())):
                status = "non-finite"
                break
            measured = error() if epoch == 1 or epoch % error_every == 0 else None
            history.append(Record(epoch, *clock.read(), loss, measured))
            good = epoch, state
            bar.set_postfix_str(f"epoch {epoch}, loss {loss:.2e}", refresh=False)
            bar.update(min(done(), 1.0) - bar.n)
            if checkpoint is not None and time.perf_counter() - saved_at > _CHECKPOINT_INTERVAL:
                _write_or_warn(checkpoint, content())
                saved_at = time.perf_counter()
    except KeyboardInterrupt:
        status = "interrupted"
    finally:
        bar.close()

    if status != "finished":
        if status == "non-finite" and not history:
            raise FloatingPointError(
                "The loss is not finite in the first epoch. Check that the data and the network "
                "are finite on the whole domain and its boundary."
            )
        del history[good[0] :]
        run.stepper.state = good[1]
        cause = "was interrupted" if status == "interrupted" else "met a non-finite loss"
        warnings.warn(
            f"Training {cause}. The result is that of epoch {len(history)}.",
            RuntimeWarning,
            stacklevel=2,
        )
    if history and history[-1].error is None:
        history[-1] = dataclasses.replace(history[-1], error=error())
    result = Result(run, history, status, content())
    if checkpoint is not None:
        try:
            result.save(checkpoint)
        except OSError as failure:
            vars(failure)["result"] = result
            failure.add_note("The run is this error's attribute `result`. Save it elsewhere.")
            raise
    return result


def _write_or_warn(path: PathLike, content: dict[str, Any]) -> None:
    """Write a checkpoint in the middle of a run, which a full disk must not end."""
    try:
        write(path, content)
    except OSError as error:
        message = f"The checkpoint was not written ({error}). Training goes on, and tries again."
        warnings.warn(message, RuntimeWarning, stacklevel=3)


def _settings(optimizer: str | AdamW | GaussNewton) -> AdamW | GaussNewton:
    if isinstance(optimizer, AdamW | GaussNewton):
        return optimizer
    if optimizer == "adamw":
        return AdamW()
    if optimizer == "gauss-newton":
        return GaussNewton()
    raise ValueError(
        "optimizer must be 'adamw', 'gauss-newton', an nn.AdamW or an nn.GaussNewton, "
        f"not {optimizer!r}."
    )


def _plain(setting: object) -> object:
    """A setting in built-in types: a checkpoint that held a NumPy number could not be read."""
    return np.asarray(setting).tolist()


def _device(device: str | torch.device) -> torch.device:
    try:
        return torch.zeros(1, dtype=torch.float64, device=device).device
    except (RuntimeError, AssertionError, TypeError) as error:
        raise ValueError(f"Cannot use device {device!r}: {error}") from error


def _resumable(path: PathLike, identity: dict[str, Any], problem: Rescaled) -> dict[str, Any]:
    """Read a checkpoint, which must be of a run with this method, settings and problem."""
    saved = read(path)
    for name, value in saved["settings"].items():
        if identity.get(name) != _plain(value):
            raise ValueError(
                f"{path} was trained with {name}={value!r}, not {identity.get(name)!r}."
            )
    old, new = saved["problem"], problem.fingerprint
    if len(old) != len(new) or not all(
        a.shape == b.shape and (a - b).norm() <= 1e-6 * a.norm()
        for a, b in zip(old, new, strict=True)
    ):
        raise ValueError(f"{path} was trained on another problem: the domain or the data differ.")
    return saved


def _restore(run: Run, saved: dict[str, Any], path: PathLike | None) -> list[Record]:
    """Put a run in the state of a checkpoint, and return the history so far."""
    try:
        run.model.load_state_dict(saved["model"]["state"])
        run.stepper.state = saved["optimizer"]
    except RuntimeError as error:
        raise ValueError(f"The networks do not match those in {path}: {error}") from error
    return [Record(*record) for record in saved["history"]]


class _Clock:
    """Wall and CPU time since the start, which both stand still inside `with clock:`."""

    def __init__(self) -> None:
        self.wall, self.cpu = time.perf_counter(), time.process_time()

    def read(self) -> tuple[float, float]:
        return time.perf_counter() - self.wall, time.process_time() - self.cpu

    def shift(self, wall: float, cpu: float) -> None:
        self.wall, self.cpu = self.wall - wall, self.cpu - cpu

    def __enter__(self) -> None:
        self.paused = self.read()

    def __exit__(self, *_: object) -> None:
        wall, cpu = self.read()
        self.shift(self.paused[0] - wall, self.paused[1] - cpu)
