"""One clip's outputs, runs over many clips, and reading them back. Only the modules that do the work import torch."""
