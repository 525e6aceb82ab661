"""The method. `offline` and `online` each have one function that lists the stages in order."""
