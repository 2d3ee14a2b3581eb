"""Orthogonal factorizations of a model, for the direct path."""
