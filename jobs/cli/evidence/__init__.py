"""Commands that show what fabroute gains."""
