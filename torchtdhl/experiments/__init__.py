"""Train, sweep and reproduce, with progress and TensorBoard."""
