"""Put together the loss, the networks and the optimiser of a run."""

import copy
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Protocol

import torch
from torch import Tensor

from ..geometry.outline import Outline
from ..losses.elliptic import METHODS, EllipticLoss
from ..losses.loss import Loss
from ..losses.smoothness import check_smooth
from ..losses.stokes import StokesLoss
from ..networks.architectures import MLP, ResNet
from ..networks.model import Model
from ..optimizers.adamw import AdamW, MinMax
from ..optimizers.marquardt import GaussNewton, Marquardt
from ..problems.elliptic import RescaledElliptic
from ..problems.rescaled import Rescaled
from ..problems.stokes import RescaledStokes
from ..quadrature.rules import sobol
from ..residuals.corners import Corners
from ..residuals.residual import Residual, estimate_residual


class Stepper(Protocol):
    """An optimiser that advances a network one epoch at a time."""

    state: dict[str, Tensor]

    def step(self, epoch: int) -> float:
        """Run the epoch with this index, and return the loss."""


@dataclass
class Run:
    """A model, the optimiser that trains it, and the estimator of the rescaled problem."""

    loss: Loss
    model: Model
    stepper: Stepper
    estimate: Callable[[], float]

    def centre_pressure(self) -> None:
        """The Stokes loss leaves the pressure's mean free: shift it to zero."""
        if "pressure" in self.loss.fields:
            shape = self.loss.problem.shape
            rule = sobol(shape.cells, 2**15)
            self.model.offset[shape.dim] = 0
            with torch.no_grad():
                pressure = self.model.pressure(shape.from_reference(rule.points))
            self.model.offset[shape.dim] = -float(pressure @ rule.weights / rule.weights.sum())


def assemble(
    problem: Rescaled,
    method: str,
    settings: AdamW | GaussNewton,
    network: torch.nn.Module | None,
    test_network: torch.nn.Module | None,
    device: torch.device,
    seed: int,
) -> Run:
    """Set up a run. Networks are initialised from the seed, leaving torch's own generator as is."""
    if method not in METHODS:
        raise ValueError(f"method must be one of {', '.join(METHODS)}; not {method!r}.")
    loss: Loss
    if isinstance(problem, RescaledStokes):
        loss = StokesLoss(problem, method)
    else:
        assert isinstance(problem, RescaledElliptic)
        loss = EllipticLoss(problem, method, settings.penalty)
    with torch.random.fork_rng(devices=[]):
        torch.default_generator.manual_seed(seed)
        if isinstance(settings, AdamW):
            return _adamw(loss, method, settings, network, test_network, device, seed)
        if test_network is not None:
            raise ValueError("Gauss-Newton has linear test spaces, and takes no test_network.")
        return _gauss_newton(loss, settings, network, device, seed)


def _gauss_newton(
    loss: Loss,
    settings: GaussNewton,
    network: torch.nn.Module | None,
    device: torch.device,
    seed: int,
) -> Run:
    if not (isinstance(loss, EllipticLoss) and loss.problem.shape.cells.triangles):
        raise ValueError(
            "Gauss-Newton takes an nn.Problem on an nn.Polygon. Use optimizer='adamw'."
        )
    if loss.method == "deep-ritz":
        raise ValueError("Gauss-Newton needs a sum of squares, which deep-ritz is not.")
    if device.type != "cpu":
        raise ValueError(f"Gauss-Newton runs on the CPU only, not on {device}.")
    corners = Corners(
        Outline(loss.problem.shape),
        loss.problem.boundaries["dirichlet"].index,
        settings.singular_vertices,
    )
    if network is None:
        # The corner inputs have no Laplacian in L2, which is where PINN measures it.
        inputs = corners.points.tolist() if settings.corner_inputs and loss.method != "pinn" else []
        trial: torch.nn.Module = MLP(2, loss.trial_outputs, corners=inputs)
    else:
        trial = _copy(network, "network", 2, loss.trial_outputs, device).double()
    if not loss.first_order:
        check_smooth(loss.problem, trial)
    stepper = Marquardt(Residual(loss, corners), settings, trial, seed)

    judge = loss if loss.method.startswith("qols") else EllipticLoss(loss.problem, "qols2")

    def estimate() -> float:
        return estimate_residual(judge, corners, stepper.panels, trial, seed + 1)

    return Run(loss, _model(trial, loss, device), stepper, estimate)


def _adamw(
    loss: Loss,
    method: str,
    settings: AdamW,
    network: torch.nn.Module | None,
    test_network: torch.nn.Module | None,
    device: torch.device,
    seed: int,
) -> Run:
    dim, qols = loss.problem.shape.dim, method.startswith("qols")
    if settings.decay is None:
        settings = replace(settings, decay=0.99 if qols else 1.0)
    if test_network is not None and not loss.test_outputs:
        raise ValueError(f"{method} has no test network.")

    def prepared(given: torch.nn.Module | None, name: str, outputs: int) -> torch.nn.Module:
        if given is None:
            return ResNet(dim, outputs).to(device)
        return _copy(given, name, dim, outputs, device)

    trial = prepared(network, "network", loss.trial_outputs)
    test = prepared(test_network, "test_network", loss.test_outputs) if loss.test_outputs else None
    if isinstance(loss, EllipticLoss) and method == "pinn":
        check_smooth(loss.problem, trial)
    # The older methods have no estimator of their own, and borrow that of QOLS2.
    judge = loss if qols else EllipticLoss(loss.problem, "qols2")  # type: ignore[arg-type]
    adversary = test if qols else prepared(None, "", judge.test_outputs)

    def estimate() -> float:
        sampled = replace(settings, integration="monte-carlo", learning_rate=1e-3)
        networks = copy.deepcopy(trial), copy.deepcopy(adversary)
        return MinMax(judge, sampled, *networks, seed + 1).estimate(100 if qols else 300)

    stepper = MinMax(loss, settings, trial, test, seed)
    return Run(loss, _model(trial, loss, device), stepper, estimate)


def _copy(
    network: torch.nn.Module, name: str, dim: int, outputs: int, device: torch.device
) -> torch.nn.Module:
    """A checked copy of a user's network, in evaluation mode so that it is a fixed function."""
    if not isinstance(network, torch.nn.Module):
        raise TypeError(f"{name} must be a torch.nn.Module, not {type(network).__name__}.")
    if not any(p.requires_grad for p in network.parameters()):
        raise ValueError(f"{name} has no trainable parameters.")
    network = copy.deepcopy(network).to(device).eval()
    wanted = f"{name} must map points (n, {dim}) to (n, {outputs}) for this problem and method"
    try:
        shape = tuple(network(torch.zeros(11, dim).to(next(network.parameters()))).shape)
    except RuntimeError as error:
        raise ValueError(f"{wanted}, but failed: {error}") from error
    if shape != (11, outputs) and (shape, outputs) != ((11,), 1):
        raise ValueError(f"{wanted}, but gave {shape} for n = 11.")
    return network


def _model(network: torch.nn.Module, loss: Loss, device: torch.device) -> Model:
    shape = loss.problem.shape
    model = Model(network, shape.dim, {name: count for name, (count, _) in loss.fields.items()})
    model.centre[:], model.length[0] = shape.centre, shape.length
    model.offset[0] = loss.problem.offset
    scales = [scale for count, scale in loss.fields.values() for _ in range(count)]
    model.scale = torch.tensor(scales, dtype=torch.float64)
    return model.to(device)
