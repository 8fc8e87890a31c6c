"""What builds the manual and refreshes its outputs. None of it is installed with the package."""
