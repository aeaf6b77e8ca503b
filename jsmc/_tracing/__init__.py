"""Program analysis: what jsmc reads off, and changes in, a traced function."""
