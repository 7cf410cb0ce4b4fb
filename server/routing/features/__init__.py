"""One implementation of each feature, shared by training, simulation and serving."""
