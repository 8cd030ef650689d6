"""The joint normal model: collapsed where every cell is exact, and else with latent values."""
