"""Saved fits and checkpoints, their format, and its migrations."""
