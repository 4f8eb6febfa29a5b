"""Compile any agent's whole step, with its world, from the modules themselves."""
