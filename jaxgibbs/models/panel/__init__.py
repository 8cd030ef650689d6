"""Subjects with many or irregular times, and single long series (docs/long-tables.md)."""
