"""A picture of a mesh."""

from qols_fenicsx.plot.pictures import can_render, plot_mesh

__all__ = ["can_render", "plot_mesh"]
