"""Put together the loss, the networks and the optimiser of a run."""

import copy
import warnings
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Protocol

import torch
from torch import Tensor

from ..geometry.outline import Outline
from ..losses.elliptic import METHODS, EllipticLoss
from ..losses.loss import Loss
from ..losses.smoothness import unnamed_jump
from ..losses.stokes import StokesLoss
from ..networks.architectures import MLP, ResNet
from ..networks.model import Model
from ..networks.precision import in_double
from ..optimizers.adamw import AdamW, MinMax
from ..optimizers.levenberg_marquardt import GaussNewton, LevenbergMarquardt
from ..problems.elliptic import RescaledElliptic
from ..problems.rescaled import Rescaled
from ..problems.stokes import RescaledStokes
from ..quadrature.corners import CornerGrading
from ..quadrature.rules import sobol
from ..quadrature.singularities import EdgeGrading, Grading
from ..residuals.boundaries import PanelBoundary
from ..residuals.estimator import Estimator
from ..residuals.residual import Residual


class Stepper(Protocol):
    """An optimiser that advances a network one epoch at a time."""

    state: dict[str, Tensor]

    def step(self, epoch: int) -> float:
        """Run the epoch with this index, and return the loss."""


@dataclass
class Run:
    """A loss, a model, the optimiser that trains it, and the seed."""

    loss: Loss
    model: Model
    stepper: Stepper
    seed: int

    def estimate(self) -> float:
        """The estimator, in the user's units."""
        loss, problem, panels = self.loss, self.loss.problem, None
        if isinstance(loss, EllipticLoss) and not loss.method.startswith("qols"):
            loss = EllipticLoss(loss.problem, "qols2")  # the older methods have none of their own
        if isinstance(self.stepper, LevenbergMarquardt):
            grading = self.stepper.residual.grading.refined()
            if isinstance(self.stepper.boundary, PanelBoundary):
                panels = self.stepper.boundary.panels
        else:
            grading = _grading(problem, ())
        generator = torch.Generator().manual_seed(self.seed + 1)
        norm = Estimator(loss, grading, in_double(self.model.network), generator).total(panels)
        return norm * problem.amplitude * problem.shape.length ** (problem.shape.dim / 2 - 1)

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
            run = _adamw(loss, method, settings, network, test_network, device, seed)
        elif test_network is not None:
            raise ValueError("Gauss-Newton has linear test spaces, and takes no test_network.")
        else:
            run = _gauss_newton(loss, method, settings, network, device, seed)
    if isinstance(problem, RescaledElliptic) and (place := unnamed_jump(problem)):
        warnings.warn(
            f"The diffusion jumps near ({place}), where the network cannot have the solution's "
            "kink: expect errors of several percent. Give the Problem an interface= that "
            "vanishes there.",
            RuntimeWarning,
            stacklevel=3,
        )
    return run


def _gauss_newton(
    loss: Loss,
    method: str,
    settings: GaussNewton,
    network: torch.nn.Module | None,
    device: torch.device,
    seed: int,
) -> Run:
    if method == "deep-ritz":
        raise ValueError("Gauss-Newton needs a sum of squares, which deep-ritz is not.")
    if device.type != "cpu":
        raise ValueError(f"Gauss-Newton runs on the CPU only, not on {device}.")
    dim, grading = loss.problem.shape.dim, _grading(loss.problem, settings.singular_vertices)
    inputs = loss.trial_inputs
    trial: torch.nn.Module
    if network is not None:
        trial = _copy(network, "network", inputs, loss.trial_outputs, device).double()
    # The extra inputs have no Laplacian in L2, which is where PINN measures it.
    elif settings.corner_inputs and method != "pinn":
        corners, edges = grading.points.tolist(), grading.edges.tolist()
        if (
            extra := inputs - dim
        ):  # a set extends along the interfaces' inputs, which stay under 1e3
            sets = grading.singular.tolist()
            corners, edges = [], [[low + [0] * extra, high + [1e3] * extra] for low, high in sets]
        trial = MLP(inputs, loss.trial_outputs, corners=corners, edges=edges, layers=4)
    else:
        trial = MLP(inputs, loss.trial_outputs, layers=4)
    _check_smooth(loss, trial)
    stepper = LevenbergMarquardt(Residual(loss, grading), settings, trial, seed)
    return Run(loss, _model(trial, loss, device), stepper, seed)


def _grading(problem: Rescaled, named: Sequence[Sequence[float]]) -> Grading:
    shape, dirichlet = problem.shape, problem.boundaries["dirichlet"].index
    if any(len(point) != shape.dim for point in named):
        raise ValueError(f"Each of singular_vertices must have {shape.dim} coordinates.")
    if shape.dim == 2:
        return CornerGrading(Outline(shape), dirichlet, named)
    return EdgeGrading(shape, dirichlet, named)


def _check_smooth(loss: Loss, network: torch.nn.Module) -> None:
    if reason := loss.smoothness_defect(network):
        advice = "optimizer='adamw'"
        if isinstance(loss, EllipticLoss):
            advice = f"method='qols1', or {advice} with any method but pinn"
        raise ValueError(f"This method {reason}. Or use {advice}.")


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

    def prepared(
        given: torch.nn.Module | None, name: str, inputs: int, outputs: int
    ) -> torch.nn.Module:
        if given is None:
            return ResNet(inputs, outputs).to(device)
        return _copy(given, name, inputs, outputs, device)

    trial = prepared(network, "network", loss.trial_inputs, loss.trial_outputs)
    test = (
        prepared(test_network, "test_network", dim, loss.test_outputs)
        if loss.test_outputs
        else None
    )
    if method == "pinn":
        _check_smooth(loss, trial)
    stepper = MinMax(loss, settings, trial, test, seed)
    return Run(loss, _model(trial, loss, device), stepper, seed)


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
    fields = {name: count for name, (count, _) in loss.fields.items()}
    model = Model(network, shape.dim, fields, shape, loss.kinks)
    model.centre[:], model.length[0] = shape.centre, shape.length
    model.offset[0] = loss.problem.offset
    scales = [scale for count, scale in loss.fields.values() for _ in range(count)]
    model.scale = torch.tensor(scales, dtype=torch.float64)
    return model.to(device)
