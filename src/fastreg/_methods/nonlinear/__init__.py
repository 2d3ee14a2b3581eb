"""Nonlinear problems, as a sequence of linear ones."""
