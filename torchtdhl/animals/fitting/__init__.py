"""Fit a model's settings to animals, by simulation. docs/fitting-method.md has the method."""
