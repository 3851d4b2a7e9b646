"""Makes datasets of the arrays that `sources` reads."""
