"""SMC samplers for static targets (Del Moral, Doucet and Jasra 2006)."""
