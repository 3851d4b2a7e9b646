"""What a radio measures, sends and achieves."""
