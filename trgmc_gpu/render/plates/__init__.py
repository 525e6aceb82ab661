"""The steps that build a background: its samples, and the choice among its views."""
