"""Warnings that point at the user's line, however deep in the package they arise."""

from __future__ import annotations

import contextlib
import functools
import inspect
import os
import warnings
from collections.abc import Iterator

import torch

# Decorators insert stack frames between this package's, so their files are skipped too.
_LIBRARY_PATHS = (
    os.path.dirname(os.path.dirname(__file__)) + os.sep,
    os.path.dirname(torch.__file__) + os.sep,
    contextlib.__file__,
    functools.__file__,
)


class DataWarning(UserWarning):
    """The runs can be used, but something about them deserves a look."""


def warn(message: str, category: type[Warning] = DataWarning) -> None:
    """Issue a warning that is attributed to the line that called the package."""
    frame, depth = inspect.currentframe(), 1
    while frame and frame.f_back and frame.f_code.co_filename.startswith(_LIBRARY_PATHS):
        frame, depth = frame.f_back, depth + 1
    warnings.warn(message, category, stacklevel=depth)


@contextlib.contextmanager
def no_data_warnings() -> Iterator[None]:
    """Suppress `DataWarning`s, to rebuild a model whose runs have already been warned about."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", DataWarning)
        yield
