"""Trains the predictor through the tracker's own filter."""
