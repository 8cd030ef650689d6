"""The command line: one file for each command, which parses and prints."""

from jaxgibbs.cli.app import main

__all__ = ["main"]
