"""The benchmark problems, written for each other library as its own users would."""
