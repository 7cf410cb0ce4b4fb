"""What a sheet's columns and rows stand for, and how they become rows of the input tables."""
