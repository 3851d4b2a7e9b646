"""From packet captures of a gNB's nFAPI traffic to soundings. It only ever listens."""
