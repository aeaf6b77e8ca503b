"""What is maximised, over which numbers, and what is known of it beforehand."""
