"""What `Compensate` draws: short clips, and their annotations, as one still camera would have seen them."""
