"""From channels and prices to the directions of beams. `interface.py` says what all share."""
