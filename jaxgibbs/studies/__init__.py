"""Studies of a table's gaps, and of a sampler's correctness."""

from jaxgibbs.studies.evaluation import Evaluation
from jaxgibbs.studies.geweke import GewekeResult, geweke
from jaxgibbs.studies.hiding import hide
from jaxgibbs.studies.little import LittleTest, little_test

__all__ = ["Evaluation", "GewekeResult", "LittleTest", "geweke", "hide", "little_test"]
