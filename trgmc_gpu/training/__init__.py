"""Reading a preprocessed dataset for training."""
