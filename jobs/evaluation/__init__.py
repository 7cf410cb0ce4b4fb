"""Prediction quality on a chronological split."""
