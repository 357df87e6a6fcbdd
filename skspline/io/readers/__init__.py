"""Readers of survey files, one for each format."""
