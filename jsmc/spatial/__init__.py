"""Approximate filters for states with so many components that a particle filter collapses."""
