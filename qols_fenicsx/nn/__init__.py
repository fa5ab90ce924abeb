"""Quasi-optimal least squares with neural networks. Needs torch, and not DOLFINx."""

try:
    import torch  # noqa: F401
    import tqdm  # noqa: F401
except ModuleNotFoundError as error:
    raise ModuleNotFoundError(
        f'qols_fenicsx.nn needs {error.name}. Install the nn extra: pip install ".[nn]"',
        name=error.name,
    ) from error

from . import examples
from .geometry.boxes import Boxes
from .geometry.polygon import Polygon
from .losses.elliptic import METHODS
from .networks.architectures import MLP, ResNet
from .networks.model import Model
from .optimizers.adamw import AdamW
from .optimizers.levenberg_marquardt import GaussNewton
from .output.errors import h1_error
from .problems.elliptic import Problem
from .problems.stokes import StokesProblem
from .training.checkpoint import load
from .training.loop import train
from .training.result import Record, Result

__all__ = [
    "METHODS",
    "MLP",
    "AdamW",
    "Boxes",
    "GaussNewton",
    "Model",
    "Polygon",
    "Problem",
    "Record",
    "ResNet",
    "Result",
    "StokesProblem",
    "examples",
    "h1_error",
    "load",
    "train",
]
