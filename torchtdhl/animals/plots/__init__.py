"""The figures that only `measure`, `compare` and `fit` draw."""
