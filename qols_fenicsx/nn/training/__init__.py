"""A run from its start to its result, and its checkpoints."""
