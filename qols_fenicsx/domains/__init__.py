"""The `Domain` that users hold, and what their keys select on it."""
