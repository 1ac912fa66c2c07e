"""Expressions, libraries, data, and the dynamics with their simulation. Everything else builds on these."""
