"""The run folder: write, resume, load."""
