"""The ways to name the model under attack."""
