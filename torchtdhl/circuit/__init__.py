"""The brain: one module a file, each holding a whole population. No autograd."""
