"""Subjects with many or irregular times, and single long series (docs/panels.md)."""
