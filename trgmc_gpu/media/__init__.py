"""Reading and writing video, images, stacks, tables and the alignment file."""
