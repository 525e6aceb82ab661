"""The method as the paper prints it, whole. `algorithm` lists its stages; `docs/paper.md` lists the departures."""
