"""The fused engine: compiled loops over whole trials of one agent, on one CPU core."""
