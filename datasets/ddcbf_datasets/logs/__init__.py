"""Reads agents' logs and captured soundings, and makes datasets of them."""
