"""Runs any model: chains, devices, chunks and stopping. It knows no model by name."""
