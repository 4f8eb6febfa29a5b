"""Figures from the numbers in `analysis`. Each is a Matplotlib Figure, and needs no display."""

from torchtdhl.plots.animation import animate
from torchtdhl.plots.curves import plot_choices, plot_latency, plot_probes
from torchtdhl.plots.gallery import save_figures
from torchtdhl.plots.navigation import plot_navigation
from torchtdhl.plots.spatial import plot_maps, plot_rate_maps, plot_trajectories

__all__ = [
    "animate",
    "plot_choices",
    "plot_latency",
    "plot_maps",
    "plot_navigation",
    "plot_probes",
    "plot_rate_maps",
    "plot_trajectories",
    "save_figures",
]
