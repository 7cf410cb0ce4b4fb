"""From a log to a model: training rows, fitting, and the gate that a new model must pass."""
