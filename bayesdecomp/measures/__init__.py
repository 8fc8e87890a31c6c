"""Weighted inequality and poverty statistics."""
