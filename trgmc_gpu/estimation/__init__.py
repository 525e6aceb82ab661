"""The offline and the online aligner. Each has one function that lists its stages in order."""
