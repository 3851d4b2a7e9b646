"""Messages between stations, and what they add up to."""
