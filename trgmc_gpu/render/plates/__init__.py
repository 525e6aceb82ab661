"""The steps that build a background: its samples, its burnt-in graphics, and the choice among its views."""
