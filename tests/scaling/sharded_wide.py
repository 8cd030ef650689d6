"""Check that a wide table's rows are sharded unasked, even those with very many gaps."""

import jax
import numpy as np

import jaxgibbs as jg
from jaxgibbs.results import running
from jaxgibbs.studies.workloads import Workload

jax.config.update("jax_num_cpu_devices", 4)
matrix = Workload("wide", 4000, 60, 0.1).matrix()
matrix[:1500][np.random.default_rng(0).random((1500, 60)) < 0.85] = np.nan
options = {"seed": 1, "num_chains": 1, "num_warmup": 3, "num_samples": 8}
alone = jg.sample(matrix, device="cpu:0", **options)
running._SHARDED_BYTES = 2**20
sharded = jg.sample(matrix, **options)
assert (
    len(running._lay_out(sharded._posterior.problem, sharded._posterior.options)[0].row_devices)
    == 4
)
np.testing.assert_allclose(sharded.draws["Sigma"], alone.draws["Sigma"], rtol=0, atol=1e-9)
