"""Errors, files, units, limits and what the commands share."""
