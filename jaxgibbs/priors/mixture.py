"""The prior of a normal mixture."""

from dataclasses import dataclass

from jaxgibbs.priors.normal import NormalInverseWishart, SemiConjugate


@dataclass(frozen=True, eq=False)
class Mixture:
    """weights ~ Dirichlet(concentration, ...), and each (theta_k, Sigma_k) has the prior `each`.

    `each` is a SemiConjugate or NormalInverseWishart prior, or None for the default, under which
    the components' covariance matrices are drawn towards a common one that is estimated too."""

    each: SemiConjugate | NormalInverseWishart | None = None
    concentration: float = 4.0
