"""Batches of points, and what is known of many of them."""
