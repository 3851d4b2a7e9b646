"""The graph actor and its training."""
