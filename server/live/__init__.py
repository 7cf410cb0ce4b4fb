"""What is kept between calls: the active model, the plant now, and the server's own decisions."""
