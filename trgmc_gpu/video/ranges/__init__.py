"""Reading only a stretch of a clip."""
