"""The search for the maximum of any model's likelihood, and the diagnosis of where it ended."""
