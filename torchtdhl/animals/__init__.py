"""Read animals' tracks, measure and replay them, and fit models to them."""
