"""One module for each kind of Problem: a model of `models`, set up for one table."""

import importlib
import pkgutil


def register_all() -> None:
    """Import every module here, so that the classes they mark as stored can be read."""
    for module in pkgutil.iter_modules(__path__):
        importlib.import_module(f"{__name__}.{module.name}")
