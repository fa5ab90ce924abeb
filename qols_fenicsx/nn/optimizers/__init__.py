"""The ways to minimise a loss, each advanced one epoch at a time."""
