"""Finding the routes that are worth scoring, and screening those that a dispatcher sends."""
