"""A plant's history in memory: the table, its scaling, what is odd in it, and what training leaves out."""
