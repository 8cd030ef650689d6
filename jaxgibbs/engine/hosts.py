"""The processes of a `jax.distributed` job, which run one program and must decide alike."""

import pickle
from typing import Any, NamedTuple

import numpy as np


class Hosts(NamedTuple):
    rank: int = 0  # of this process
    size: int = 1

    def gather(self, value: Any) -> list[Any]:
        """Return every host's value, by rank. All hosts must call this in the same order."""
        if self.size == 1:
            return [value]
        from jax.experimental.multihost_utils import process_allgather

        message = np.frombuffer(pickle.dumps(value), np.uint8)
        longest = int(process_allgather(np.array([len(message) // 1024], np.int32)).max()) + 1
        # Each length is compiled anew, so there are few of them. Unpickling ignores the padding.
        padded = np.zeros(1024 << (longest - 1).bit_length(), np.uint8)
        padded[: len(message)] = message
        return [pickle.loads(row.tobytes()) for row in process_allgather(padded)]
