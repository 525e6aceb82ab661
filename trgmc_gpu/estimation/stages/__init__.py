"""The stages of the default method, which `docs/method.md` explains."""
