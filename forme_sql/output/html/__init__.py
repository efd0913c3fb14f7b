"""Results as a self-contained page, with its charts."""
