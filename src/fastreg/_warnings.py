"""Warnings that point at the caller's own line."""

from __future__ import annotations

import inspect
import os
import warnings


def warn(message: str, category: type[Warning] = UserWarning) -> None:
    """Warn in the name of the first caller outside the package."""
    package = os.path.dirname(__file__) + os.sep
    frame, level = inspect.currentframe(), 1
    while frame and frame.f_back and frame.f_code.co_filename.startswith(package):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)
