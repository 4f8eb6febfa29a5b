"""Fit a model's settings to animals, by simulation. docs/fitting.md has the method."""
