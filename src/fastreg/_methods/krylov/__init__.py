"""Krylov processes on a problem, and the loops that run them under a rule."""
