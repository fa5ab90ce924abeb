"""The adaptive loop, and its rules for marking, stopping and reporting."""
