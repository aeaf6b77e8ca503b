"""What stands around a fit: profiles, slices, baselines, checks and streams."""
