"""From predicted channels and prices to a plan, and from a plan to powers and new prices."""
