"""The stages of the default method. `aligners` lists them in order, and `docs/method.md` explains them."""
