"""Finding clips and running many of them. Only the modules that do the work import torch."""
