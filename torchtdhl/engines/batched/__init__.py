"""The torch engine: the modules themselves, stepped as one batch on any device."""
