"""Notice when the code in `circuit/` or `world/` is not the code that kernels were written for."""
