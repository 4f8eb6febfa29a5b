"""What a user's code is, whether it has changed, and whether it is safe to run."""
