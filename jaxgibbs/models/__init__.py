"""One module for each model: Prior, Data, State, init, step, observe, log_joint and simulate."""

from jaxgibbs.models import normal

__all__ = ["normal"]
