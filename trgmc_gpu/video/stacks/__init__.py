"""Image files that hold several frames."""
