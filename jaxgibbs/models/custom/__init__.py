"""A user's own model, or one composed of updates."""
