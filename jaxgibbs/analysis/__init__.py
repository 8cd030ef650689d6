"""Pool the analyses of completed tables, beyond the single terms that `jaxgibbs.pool` handles."""

from jaxgibbs.analysis.correlations import pool_correlations, pool_r_squared
from jaxgibbs.analysis.joint_tests import JointTest, pool_d1, pool_d2
from jaxgibbs.analysis.pooling import imputations_needed

__all__ = [
    "JointTest",
    "imputations_needed",
    "pool_correlations",
    "pool_d1",
    "pool_d2",
    "pool_r_squared",
]
