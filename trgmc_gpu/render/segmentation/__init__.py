"""Telling what moves from the background, in steps that need no picture of the background."""
