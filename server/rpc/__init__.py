"""The gRPC side: the servicer, its limits, messages in and out, and TLS."""
