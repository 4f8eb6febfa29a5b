"""Frozen, validated settings in metres and seconds. Imports neither torch nor numba."""
