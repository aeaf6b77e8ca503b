"""Kalman filters and smoothers: exact, extended and unscented."""
