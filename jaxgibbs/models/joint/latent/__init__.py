"""The joint normal model of tables with categories, censored or tied cells, or clusters."""
