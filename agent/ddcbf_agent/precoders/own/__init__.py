"""A user's own precoder: how it is called, and how its result becomes a plan."""
