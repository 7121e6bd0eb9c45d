"""The answer: which tested condition is best, how sure that is, and what is left to gain."""
