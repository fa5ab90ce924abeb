"""A problem on one mesh: its settings, its operators and the record of a solve."""
