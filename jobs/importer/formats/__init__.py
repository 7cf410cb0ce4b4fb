"""From a file of any format and encoding to sheets of text cells."""
