"""Plain helpers: trees, checks, data, results and progress."""
