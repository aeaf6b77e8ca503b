"""What keeps the pickles and the import paths of earlier releases working."""
