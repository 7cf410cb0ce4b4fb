"""Commands that run the service and steer it."""
