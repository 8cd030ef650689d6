"""What users call: wiring from tables to the engine, and the results."""
