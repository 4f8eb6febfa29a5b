"""What a user asks for: train, resume, sweep and redraw."""
