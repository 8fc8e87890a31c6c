"""The table, its sampling design, and draws of its weights."""
