"""Maximum likelihood: by gradient, by iterated filtering, and online."""
