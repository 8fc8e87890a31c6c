"""What users call. Composes every other subpackage; only the command line imports it."""
