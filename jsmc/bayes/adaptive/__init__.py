"""Chains for many parameters or many series, which learn their moves during a warm-up."""
