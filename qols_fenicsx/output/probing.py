"""Values of a function at points."""

from qols_fenicsx.forms.evaluation import evaluate

__all__ = ["evaluate"]
