"""From channels, leakage weights and powers to beams."""
