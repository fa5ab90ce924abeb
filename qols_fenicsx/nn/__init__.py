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
from .adamw import AdamW
from .boxes import Boxes
from .checkpoint import load
from .errors import h1_error
from .gauss_newton.marquardt import GaussNewton
from .losses import METHODS
from .model import Model
from .networks import MLP, ResNet
from .polygon import Polygon
from .problem import Problem
from .result import Record, Result
from .stokes import StokesProblem
from .training import train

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
