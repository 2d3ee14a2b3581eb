"""Objectives that are not plain least squares: other norms, total variation and bounds."""
