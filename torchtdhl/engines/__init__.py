"""Engines advance agents through a protocol and yield finished trials."""
