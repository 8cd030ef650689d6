"""Tables that are not held in memory: one pass plans, the chains run, and one pass imputes."""
