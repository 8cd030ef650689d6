"""Choose the devices of a run, and how many host threads feed them."""

from typing import Any, NamedTuple

import jax

from jaxgibbs.cores import usable_cores
from jaxgibbs.engine.hosts import Hosts
from jaxgibbs.errors import InputError


class Placement(NamedTuple):
    devices: tuple[Any, ...]  # of this host
    workers: int  # host threads, each running one call at a time
    chains_per_worker: int
    hosts: Hosts = Hosts()
    row_devices: tuple[Any, ...] = ()  # of all hosts, if rows and not chains are sharded

    @property
    def on_cpu(self) -> bool:
        return self.devices[0].platform == "cpu"


def place(device: Any, num_chains: int) -> Placement:
    """Spread chains over the cores of a CPU, over accelerators, and over hosts."""
    devices, hosts = find_devices(device)[:num_chains], _hosts(device)
    workers = len(devices)
    if devices[0].platform == "cpu":
        workers = min(max(usable_cores(), workers), num_chains)
    return Placement(devices, workers, -(-num_chains // sum(hosts.gather(workers))), hosts)


def place_rows(device: Any, num_chains: int) -> Placement:
    """Give every device of every host a share of the rows; each takes part in all chains."""
    devices, hosts = find_devices(device), _hosts(device)
    everywhere = devices if hosts.size == 1 else tuple(jax.devices(devices[0].platform))
    return Placement(devices, 1, num_chains, hosts, everywhere)


def _hosts(device: Any) -> Hosts:
    """A run spans the hosts of a `jax.distributed` job, unless it names its own devices."""
    return Hosts(jax.process_index(), jax.process_count()) if device is None else Hosts()


def find_devices(device: Any) -> tuple[Any, ...]:
    """Resolve None, a platform such as "gpu", "gpu:1", a device, or a list of these."""
    device = jax.config.jax_default_device if device is None else device  # type: ignore[attr-defined]
    if device is None:
        return tuple(jax.local_devices())
    if isinstance(device, jax.Device):
        return (device,)
    if isinstance(device, str):
        return _named_devices(device)
    if isinstance(device, list | tuple) and device:
        return tuple(found for item in device for found in find_devices(item))
    raise InputError(
        f"`device` is {device!r}. Give 'cpu', 'gpu', 'gpu:0', a JAX device, or a list of them."
    )


def _named_devices(name: str) -> tuple[Any, ...]:
    platform, _, number = name.lower().partition(":")
    try:
        devices = jax.local_devices(backend=platform)
        return (devices[int(number)],) if number else tuple(devices)
    except (RuntimeError, IndexError, ValueError):
        present = ", ".join(map(str, jax.local_devices()))
        raise InputError(
            f"There is no device {name!r}; JAX sees {present}. Use device='cpu' or, for an NVIDIA "
            'GPU, install its support: in the jaxgibbs folder, run pip install ".[cuda12]" or '
            '".[cuda13]".'
        ) from None
