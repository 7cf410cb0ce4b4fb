"""The method. Records and arrays in, arrays out: no SQL, gRPC or clock."""
