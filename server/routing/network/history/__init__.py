"""A long log in little memory: it is read in pieces, held in columns, and counted in parts."""
