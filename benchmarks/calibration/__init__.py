"""How often what we say of an answer is true, by kind of data."""
