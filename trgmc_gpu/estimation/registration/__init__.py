"""Registering one frame to another: from a guess, or from scratch."""
