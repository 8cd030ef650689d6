"""The priors of every model. Each module here holds those of one family."""

from jaxgibbs.priors.groups import Hierarchical, TwoGroups
from jaxgibbs.priors.mixture import Mixture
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
from jaxgibbs.priors.regression import NormalInverseGamma

__all__ = [
    "Hierarchical",
    "HuangWand",
    "Jeffreys",
    "Mixture",
    "NormalInverseGamma",
    "NormalInverseWishart",
    "Ridge",
    "SemiConjugate",
    "TwoGroups",
    "Uniform",
]
