"""One clip, from its input to its output folder. Only the modules that do the work import torch."""
