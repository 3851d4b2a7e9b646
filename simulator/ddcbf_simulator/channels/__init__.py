"""Scenarios, and the channels of their moving users."""
