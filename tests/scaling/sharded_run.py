"""Fit the tests' table on several CPU devices, as one process or as one of two hosts.

Arguments: the output file, the devices of this process, and for a host its rank and the port.
"""

import sys

import jax
import numpy as np

import jaxgibbs as jg
from tests.scaling.tables import RUN, numbers

output, devices, *host = sys.argv[1:]
jax.config.update("jax_num_cpu_devices", int(devices))
if host:
    rank, address = int(host[0]), f"127.0.0.1:{host[1]}"
    jax.distributed.initialize(
        address, 2, rank, coordinator_bind_address=address, cluster_detection_method="deactivate"
    )
frame, results = numbers(6000), {}
for shard in ("chains", "rows"):
    fit = jg.sample(frame, shard=shard, **RUN | {"num_samples": 100}).extend(20)
    results[shard] = fit.draws["Sigma"]
if host:
    try:
        jg.sample(frame, **RUN | {"seed": rank})
    except jg.InputError as error:
        results["refusal"] = str(error)
np.savez(output, **results)
