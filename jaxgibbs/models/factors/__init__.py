"""The factor model, for wide tables: Sigma = L L' + D (docs/methods.md)."""
