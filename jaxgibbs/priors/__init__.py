"""The priors of every model. Each module here holds those of one family."""

from jaxgibbs.priors.groups import Hierarchical, TwoGroups
from jaxgibbs.priors.normal import Canonical as Canonical
from jaxgibbs.priors.normal import (
    HuangWand,
    Jeffreys,
    NormalInverseWishart,
    Ridge,
    SemiConjugate,
    Uniform,
)
from jaxgibbs.priors.normal import Prior as Prior
from jaxgibbs.priors.normal import canonical as canonical

__all__ = [
    "Hierarchical",
    "HuangWand",
    "Jeffreys",
    "NormalInverseWishart",
    "Ridge",
    "SemiConjugate",
    "TwoGroups",
    "Uniform",
]
