"""The stages that work on many keyframes at once: their loops, their poses, and their lens."""
