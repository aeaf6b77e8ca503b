"""Reading users' tables: their numbers, the names of their columns, and the times of their rows."""
