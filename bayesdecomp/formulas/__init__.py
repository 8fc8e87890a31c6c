"""Formulas and row filters: checked expressions and design matrices."""
