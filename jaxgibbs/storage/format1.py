"""Bring what format 1 stored up to date.

It differs from format 2 in the chains' states, which it held as the sweep had laid them out: rows
in tiles, and groups in stacks of equal shapes. The rules of that layout are repeated here, frozen,
so that the present ones are free to change.
"""

from collections import defaultdict
from collections.abc import Hashable
from dataclasses import replace
from typing import Any

import numpy as np

from jaxgibbs.cores import usable_cores
from jaxgibbs.engine.model import States
from jaxgibbs.engine.run import Run
from jaxgibbs.errors import InputError
from jaxgibbs.kernels.shards import gathered
from jaxgibbs.models.grouped.problem import GroupedProblem
from jaxgibbs.models.grouped.sweep import numbered, states_of
from jaxgibbs.models.joint.latent.preparation import cluster_variables
from jaxgibbs.models.joint.latent.problem import LatentProblem
from jaxgibbs.models.joint.latent.tiling import starting_values
from jaxgibbs.models.joint.problem import TransformedProblem
from jaxgibbs.models.mixture.problem import MixtureProblem
from jaxgibbs.models.problem import Problem
from jaxgibbs.plan.tiles import round_up


def upgraded_first_pass(content: dict[str, Any]) -> dict[str, Any]:
    return content | {"revisions": content["lessons"]}


def upgraded_run(run: Run, problem: Problem) -> Run:
    """Return a run with its states in the table's order."""
    return replace(run, states=run.states and _upgraded(run.states, problem))


def _upgraded(states: States, problem: Problem) -> States:
    if isinstance(problem, GroupedProblem):
        return _unstacked(states, problem)
    if isinstance(problem, LatentProblem):
        return _untiled_latents(states, problem)
    if "z" in states and problem.schema is not None:  # a regression's rows, (chain, d, row)
        return states | {"z": states["z"].swapaxes(1, 2)}
    return states


def _untiled_latents(states: States, problem: Any) -> States:
    if states["rows.factor"].ndim == 4:  # sharded rows gave every array a last axis over devices
        dealt = gathered(list(np.moveaxis(states["rows.rows"], -1, 0)), axis=1)
        states = {name: array[..., 0] for name, array in states.items()} | {"rows.rows": dealt}
    seen = problem.observations(problem.rows)
    variables = [seen.variables[j] for j in seen.order.columns]
    if seen.clusters is None:
        whole = [] if problem.cell_entries is None else problem.cell_entries[0]
        levels = {"rows.rows": (variables, (0, *seen.order.stages), whole)}
    else:
        upper = cluster_variables(seen)
        levels = {
            "rows.rows": (variables, (len(variables),), []),
            "clusters.rows": (upper, (len(upper),), []),
        }
    return states | {name: _untiled(states[name], *level) for name, level in levels.items()}


def _untiled(tiles: np.ndarray, variables: list, stages: tuple, whole: Any) -> np.ndarray:
    """Rows were sorted by stage and then by falling number of gaps; each stage began a tile."""
    unknown, size = np.stack([variable.unknown for variable in variables]), tiles.shape[-1]
    needed = len(variables) - np.cumprod(unknown[::-1], axis=0).sum(axis=0)
    needed[whole] = len(variables)
    stage = np.searchsorted(stages, needed)
    exact = np.flatnonzero([v.kind == "number" and not v.is_interval.any() for v in variables])
    counts = (unknown[exact] & (exact[:, None] < np.array(stages)[stage])).sum(axis=0)
    padding = -np.bincount(stage) % size
    places = np.argsort(np.lexsort((-counts, stage))) + (padding.cumsum() - padding)[stage]
    tile, lane = np.divmod(places, size)
    return tiles[:, tile % tiles.shape[1], :, lane].swapaxes(0, 1)  # a wrong group may overrun


def _unstacked(states: States, problem: GroupedProblem) -> States:
    """Give each group its state. The file does not say which groups shared a stack."""
    stacks = [states_of(number, states) for number in range(len(problem.parts))]
    latent = [n for n, part in enumerate(problem.parts) if isinstance(part, LatentProblem)]
    others = {n: part for n, part in enumerate(problem.parts) if n not in latent}
    plain = [stack for stack in stacks if "root" in stack]
    unstacked: States = {}
    for stack, members in zip(plain, _members(others, plain), strict=True):
        for place, number in enumerate(members):
            unstacked |= numbered(number, {name: x[:, place] for name, x in stack.items()})
    for stack in (stack for stack in stacks if "rows.rows" in stack):
        for place in range(stack["rows.rows"].shape[1]):
            own = {name: array[:, place] for name, array in stack.items()}
            number = max(latent, key=lambda n, own=own: _agreement(own, problem.parts[n]))  # type: ignore[misc]
            unstacked |= numbered(number, _untiled_latents(own, problem.parts[number]))
            latent.remove(number)
    return unstacked


def _agreement(states: States, part: Any) -> float:
    """Score how well a latent state fits a group: it holds that group's cells, or their signs."""
    seen, tiles = part.observations(part.rows), states["rows.rows"]
    starts = (starting_values(seen.variables[j]) for j in seen.order.columns)
    known = np.hstack([seen.covariates, *starts])
    if known.shape != (np.count_nonzero(tiles[0, :, 0]), tiles.shape[2]):
        return -np.inf
    rows = _untiled_latents(states, part)["rows.rows"]
    return float(np.mean((np.sign(rows) == np.sign(known)) | (known == 0)))


def _members(parts: dict[int, Problem], stacks: list[States]) -> list[list[int]]:
    """Find the groups of each stack. Shapes depended on the machine, so this one is tried first."""
    sizes = [stack["root"].shape[1] for stack in stacks]
    chains = len(stacks[0]["root"]) if stacks else 1
    for on_cpu in (True, False):
        for workers in (usable_cores(), *range(1, chains + 1)):
            alike = defaultdict(list)
            for number, part in parts.items():
                alike[_shapes(part, -(-chains // workers), on_cpu)].append(number)
            if list(map(len, alike.values())) == sizes:
                return list(alike.values())
    raise InputError("The chains' states do not fit the groups of `by`, so the file is damaged.")


def _shapes(part: Any, chains: int, on_cpu: bool) -> Hashable:
    """Return what was equal for the groups of one stack."""
    if isinstance(part, MixtureProblem):
        assert part.rows is not None
        (n, p), most = part.rows.shape, int(np.isnan(part.rows).sum(axis=1).max())
        size = min(round_up(-(-n // 4), 4, 64), 256) if on_cpu else min(round_up(n, 4, 64), 2**16)
        return p, size, round_up(-(-n // size), least=4), min(round_up(most, least=8), p)
    normal: Any = part.normal if isinstance(part, TransformedProblem) else part
    plan, p = normal.plan, len(normal.columns)
    d, gaps = plan.grams.shape[1], plan.patterns[1:].sum(axis=1)
    gammas = round_up(2 * p + gaps.sum(), 4, round_up(16 * p))
    counts = np.concatenate([gaps.repeat(d), plan.loose_gaps.sum(axis=1)])
    rows = round_up(min(plan.num_rows, (p + 1) * 2 ** min(p, 40)), 4, 64)
    size, shapes, depth = min(512, rows // 4), [], 48 if on_cpu else 2
    if p <= 16 and (chains >= 8 or (rows <= 256 and chains > 1)):
        size = 8 if chains > 8 else 16
    batch = 2**19 if on_cpu else 2**26 // min(chains, max(1, 2**26 // p**2))
    if on_cpu:
        shapes.append((48, round_up(-(-int(np.sum(counts <= 48)) // size), least=64), size))
        counts = counts[counts > 48]
    while len(counts):
        if count := int(np.sum(counts <= depth)):
            size = min(round_up(count, 4), round_up(batch // min(depth, p) ** 2 // 2 + 1))
            shapes.append((depth, round_up(-(-count // size)), size))
        counts, depth = counts[counts > depth], depth * 3 // 2 if on_cpu else depth * 2
    return p, d, bool(normal.overrelaxation), gammas, *shapes
