"""Choosing what a build may leave out, and measuring the error that this makes."""
