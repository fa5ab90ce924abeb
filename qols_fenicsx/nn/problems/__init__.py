"""The equations that users pose: their data, checks and rescaling."""
