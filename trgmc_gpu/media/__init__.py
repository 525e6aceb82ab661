"""Reading and writing frames. The only package that knows PyAV."""
