"""Particle filters: batch, online, guided, auxiliary and Rao-Blackwellised; forecasts."""
