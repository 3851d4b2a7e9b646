"""Trains the corrector, through a copy of the agent's pricing that torch can differentiate."""
