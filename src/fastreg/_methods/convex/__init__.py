"""Bounds, and misfits and penalties other than squares."""
