"""Choosing between a proof and an estimate, for the error of a solution or of a goal."""
