"""From measurements to channels and their errors. Exact CSI passes straight through."""
