"""Redraw the figures of Kumar et al., and check the claims of their Results."""
