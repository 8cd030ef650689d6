"""Tables that are not held in memory: one pass plans, the chains run, and one pass imputes."""

from jaxgibbs.api.streaming.entry import fit_large, impute_large

__all__ = ["fit_large", "impute_large"]
