"""Subjects who share a few visits, each modelled as one wide row (docs/long-tables.md)."""
