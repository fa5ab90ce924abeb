"""Values of a function at points."""

from qols_fenicsx.fem.evaluation import evaluate

__all__ = ["evaluate"]
