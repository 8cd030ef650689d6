"""The flexible model: a chain of regressions, with hidden classes (docs/methods.md)."""
