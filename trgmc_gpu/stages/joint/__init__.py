"""The stages that solve for many keyframes at once: their poses, and their lens."""
