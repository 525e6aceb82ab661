"""What is remembered of a clip: its keyframes' poses, the links between them, and their features."""
