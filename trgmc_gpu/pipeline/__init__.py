"""The stages in order: keyframes, the frames between them, and segments."""
