"""The routing method. It works on records and arrays, and uses no SQL, gRPC or clock."""
