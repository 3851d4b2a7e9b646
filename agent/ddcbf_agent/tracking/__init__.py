"""From measurements to the channel at transmission."""
